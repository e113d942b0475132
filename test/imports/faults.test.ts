import { randomBytes } from "node:crypto";
import type { Call } from "../memory/azure.js";
import { hour, minute } from "../memory/world.js";
import { sha256 } from "../support/api.js";
import { importingWorld, MiB } from "./support.js";

const digests = (got) => got.map(({ bytes }) => sha256(bytes));
const isRead = ({ name, target }: Call) => name === "download" && target === "drop/a";

describe.each([
  ["inline", 100, {}],
  ["chunked", 300_000, {}],
  ["by claim check, in blocks", 9 * MiB, {}],
  ["in a pack", 100, { routing: { packing: "auto", lingerMs: 100 } }],
])("a blob that travels %s", (how, size, config) => {
  test.each(["die", "fail", "lose-answer"] as const)(
    "arrives once, and is deleted only after that is certain, with the fault %s at each call",
    async (fault) => {
      const blobs = (how === "in a pack" ? ["a", "b"] : ["a"]).map(
        (name) => [name, randomBytes(size)] as const,
      );
      const expected = blobs.map(([, bytes]) => sha256(bytes)).sort();
      let tripped = 0;
      for (let at = 1; tripped === at - 1; at++) {
        const { world, got, write, raise, failures } = await importingWorld(
          { then: "delete" },
          { config: { consumers: [{ name: "work", handler: "external" }], ...config } },
        );
        const sentAtDelete: number[] = [];
        let calls = 0;
        world.azure.intercept = ({ name, target }) => {
          if (name === "deleteIfExists" && target.startsWith("drop/")) {
            const rows = world.dump().entities.filter(({ row }) => row?.phase === "sent");
            sentAtDelete.push(rows.length);
          }
          if (++calls === at) return (tripped++, fault);
        };
        await raise(...blobs.map(([name, bytes]) => write(name, bytes)));
        world.azure.intercept = () => {};

        const read = async (message) => void got.push({ bytes: await message.bytes() });
        const worker = await world.library().worker("work", read);
        await world.idle();
        await worker.close();
        await world.advance(2 * hour);
        await world.operator.sweep();
        expect({
          at,
          got: digests(got).sort(),
          isEarly: sentAtDelete.includes(0),
          left: [...world.blobs("drop"), ...world.blobs(), ...(await failures())],
        }).toEqual({
          at,
          got: expected,
          isEarly: false,
          left: [],
        });
      }
      expect(tripped).toBeGreaterThan(5);
    },
  );
});

describe("while a large blob is being read", () => {
  const first = randomBytes(17 * MiB);

  async function interrupt(change: (kit: Awaited<ReturnType<typeof importingWorld>>) => void) {
    const kit = await importingWorld({ then: "delete" });
    let reads = 0;
    kit.world.azure.intercept = (call) => void (isRead(call) && ++reads === 3 && change(kit));
    await kit.raise(kit.write("a", first));
    return kit;
  }

  test("an overwrite mixes no bytes, and only the new version arrives", async () => {
    let second;
    const { world, texts, raise } = await interrupt(({ write }) => (second = write("a", "new")));
    expect([texts(), world.blobs("drop"), world.blobs()]).toEqual([[], ["a"], []]);
    await raise(second);
    expect(texts()).toEqual(["new"]);
  });

  test("new metadata starts the read again", async () => {
    const { got } = await interrupt(({ write }) => write("a", first, { metadata: { n: "2" } }));
    expect(digests(got)).toEqual([sha256(first)]);
  });

  test("a delete parks it, and no part of it arrives", async () => {
    const { got, failures } = await interrupt(({ world }) =>
      world.azure.container("drop").remove("a"),
    );
    expect(got).toEqual([]);
    expect((await failures())[0].reason).toContain("deleted or renamed");
  });
});

test("a process streams four large blobs at a time", async () => {
  const { world, got, write, raise } = await importingWorld();
  const starts: number[] = [];
  world.azure.intercept = ({ name, target }) => {
    if (name === "download" && target.startsWith("drop/")) return (starts.push(world.now), 1000);
  };
  const bytes = Buffer.alloc(3 * MiB);
  await raise(...Array.from({ length: 6 }, (_, at) => write(`blob-${at}`, bytes)));
  expect(got).toHaveLength(6);
  expect(starts.filter((time) => time < starts[0] + 1000)).toHaveLength(4);
});

test.each([
  [2 * minute, 0],
  [30 * minute, 1],
])("after an outage of %i ms, %i event is parked, and the blob arrives", async (ms, parked) => {
  const { world, texts, write, raise, post } = await importingWorld({ then: "delete" });
  world.azure.down.blobs = true;
  world.clock.after(ms, () => (world.azure.down.blobs = false));
  await raise(write("a", "bytes"));
  await world.advance(ms);
  expect(await world.operator.sweep()).toMatchObject({ deadLettersParked: parked, errors: [] });
  expect(await post("failures/replay", { all: true })).toMatchObject({ count: parked });
  expect([texts(), world.blobs("drop")]).toEqual([["bytes"], []]);
});

test("a replay that is cut short at each call loses nothing", async () => {
  for (let at = 1, tripped = true; tripped; at++) {
    const { world, texts, write, raise, post, failures } = await importingWorld();
    const event = write("a", "bytes");
    const blob = world.azure.container("drop").get("a");
    world.azure.container("drop").remove("a");
    await raise(event);
    world.azure.container("drop").blobs.set("a", blob);

    let calls = 0;
    const front = world.spawn();
    front.intercept = () => (++calls === at ? "die" : undefined);
    const pipeline = front
      .load("app/pipeline")
      .createPipeline(world.pipeline.config, world.connections);
    let ended = false;
    void pipeline.operator.replay({}).then(() => (ended = true));
    await world.until(() => ended || !front.alive);
    tripped = !front.alive;
    await post("failures/replay", { all: true });
    expect({ at, texts: texts(), failures: await failures() }).toEqual({
      at,
      texts: ["bytes"],
      failures: [],
    });
  }
});
