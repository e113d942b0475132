import { randomBytes } from "node:crypto";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { portOf } from "../../local/addresses.js";
import { KiB, MiB } from "../support/api.js";
import { useLibrary } from "../support/library.js";
import { useStack } from "../support/stack.js";
import { until } from "../support/wait.js";
import { planned } from "./planned.js";
import { useCommand } from "./run.js";

const external = (name: string, types?: string[]) => ({ name, handler: "external", types });
const consumers = (count: number) => Array.from({ length: count }, (_, at) => external(`c${at}`));
const cli = useCommand(() => ({}));
const config = (contents: object) => ["--config", cli.file("app.json", JSON.stringify(contents))];

describe("a plan is what a send then does", () => {
  const stack = useStack({ app: false, iot: false, config: { consumers: consumers(1) } });
  const library = useLibrary(stack);

  /** Counts this process's requests to Storage, as Azure bills them. */
  async function storageCalls(work: () => Promise<unknown>) {
    const calls = { blobWrites: 0, blobReads: 0, tableCalls: 0 };
    const count = ({ request }) => {
      const { method, path } = request;
      // The look for a pause is made every few seconds, and not for each message.
      if (decodeURIComponent(path).includes("PartitionKey eq 'flow'")) return;
      if (request.getHeader("host").endsWith(`:${portOf(stack, "table")}`)) calls.tableCalls++;
      else if (method === "PUT" || path.includes("comp=list")) calls.blobWrites++;
      else if (method !== "DELETE") calls.blobReads++;
    };
    subscribe("http.client.request.start", count);
    await work().finally(() => unsubscribe("http.client.request.start", count));
    return calls;
  }

  test.each([
    ["inline", "gzip", Buffer.from(JSON.stringify(Array.from({ length: 60_000 }, (_, n) => n)))],
    ["chunked", "identity", randomBytes(700 * KiB)],
    ["claim-check", "identity", randomBytes(9 * MiB)],
  ])("%s", async (route, encoding, payload) => {
    await stack.container().createIfNotExists();
    const file = cli.file("payload", payload);
    const plan = await cli.json(["plan", file, "--config", stack.configPath]);
    const [client, billedBefore] = [library.client(), stack.broker.usage().billedOperations];
    await expect(client.getStatus("0".repeat(32))).rejects.toMatchObject({ code: "NotFound" });
    let status;
    const sending = await storageCalls(async () => (status = await client.send(payload)));
    const billedToSend = stack.broker.usage().billedOperations - billedBefore;
    await client.close();

    let billedToReceive;
    const receiving = await storageCalls(async () => {
      const before = stack.broker.usage().billedOperations;
      await library.worker("c0", (message) => message.bytes());
      await until(() => stack.broker.holdings().active === 0);
      billedToReceive = stack.broker.usage().billedOperations - before;
    });

    const { size, wireSize, brokerMessages } = status;
    expect(plan).toMatchObject({ route, encoding, size, wireSize, brokerMessages });
    expect(status.route).toBe(route);
    // To start, a worker makes the table, reads it, lists blobs, and peeks at its subscription.
    const peek = route === "chunked" ? 1 : Math.ceil((route === "inline" ? wireSize : 1) / 65_536);
    const { tableCalls, ...others } = plan.costs.coatcheck.operations;
    // A delivery that takes over a second to reach its handler reads the ledger once more.
    expect([tableCalls, tableCalls + 1]).toContain(sending.tableCalls + receiving.tableCalls - 2);
    expect(others).toEqual({
      brokerOperations: billedToSend + billedToReceive - peek,
      blobWrites: sending.blobWrites + receiving.blobWrites - 1,
      blobReads: sending.blobReads + receiving.blobReads,
    });
  });
});

test.each([
  [1, 256],
  [3, 192],
  [10, 128],
])(
  "low-cost, for %i recipients, takes a claim check at %i KiB, where it costs less",
  async (count, kib) => {
    const cheap = { consumers: consumers(count), profile: "low-cost" };
    const under = await planned(cheap, randomBytes((kib - 4) * KiB));
    const over = await planned(cheap, randomBytes(kib * KiB));
    const usual = await planned({ consumers: consumers(count) }, randomBytes(kib * KiB));

    expect([under.route, over.route]).toEqual(["inline", "claim-check"]);
    expect(under.costs.coatcheck.perMillion).toBeLessThan(over.costs.coatcheck.perMillion);
    expect(over.costs.coatcheck.perMillion).toBeLessThan(usual.costs.coatcheck.perMillion);
  },
);

test("it prints the reason and the costs, at the prices given, for the type's recipients", async () => {
  const app = config({ consumers: [...consumers(3), external("other", ["other"])] });
  const file = cli.file("small", "hello");
  const prices = ["--price", "brokerOperations=0.5", "--price", "premiumMonth=700"];
  const { stdout } = await cli.run(["plan", file, ...app, ...prices]);

  expect(stdout).toMatch(/Route: inline, as 1 broker message to 3 recipients\. It is within/);
  // 7 operations at 0.50, and 8 table calls at 0.036; and 7, with a write and 3 reads.
  expect(stdout).toMatch(/coatcheck +\$3\.79 +\$10\.00 +7 +0 +0 +8/);
  expect(stdout).toMatch(/always offload +\$9\.70 /);
  expect(stdout).toMatch(/Premium alone +\$0\.00 +\$700\.00/);
});

test("under claimCheck always, a small payload costs a blob, and a pack shares one", async () => {
  const app = { consumers: consumers(3), routing: { claimCheck: "always", packing: "auto" } };
  const alone = await planned(app, randomBytes(1000), "--rate 10");
  const packed = await planned(app, randomBytes(1000), "--rate 10 --batch 100");
  expect(alone).toMatchObject({ route: "claim-check", reason: "routing.claimCheck is always." });
  expect(alone.costs.coatcheck.operations).toEqual({
    brokerOperations: 7,
    blobWrites: 1,
    blobReads: 6,
    tableCalls: 9,
  });
  // A month has 26.28 million such messages, and a million blobs cost $5 to write.
  expect(alone.month.coatcheck.items.storage).toBeGreaterThan(26.28 * 5);
  expect(packed.month.coatcheck.items.storage).toBeGreaterThan((26.28 * 5) / 100);
  expect(packed.month.coatcheck.items.storage).toBeLessThan((26.28 * 5) / 10);
});

test("it says what chunks cost beside a claim check", async () => {
  const file = cli.file("noise", randomBytes(600_000));
  const { stdout } = await cli.run(["plan", file, ...config({ consumers: consumers(3) })]);
  // 52 operations, 6 writes, 18 reads and 15 table calls; and 7, 1, 6 and 9.
  expect(stdout).toMatch(/coatcheck +\$79\.34 /);
  expect(stdout).toMatch(/with chunks off +\$13\.32 /);
  expect(stdout).toContain("Chunks cost 6.0 times as much as a claim check here.");
});

test.each([
  [["missing"], 1, /Cannot read missing: there is no such file/],
  [["-", "--price", "eggs=1"], 2, /The names: brokerOperations/],
  [["-", "--price", "blobWrites=-1"], 2, /NAME=DOLLARS/],
  [["-", "--rate", "0"], 2, /a number above 0/],
  [["-", "--rate", "5/week"], 2, /\/min, \/h or \/d/],
  [["-", "--rate", "1", "--instance-mb", "1024"], 2, /512, 2048, 4096/],
  [["-", "--from", "devices"], 2, /--from needs --rate/],
])("it refuses %j", async (args, code, reason) => {
  const result = await cli.run(["plan", ...args]);
  expect(result).toMatchObject({ code, stdout: "", stderr: expect.stringMatching(reason) });
});
