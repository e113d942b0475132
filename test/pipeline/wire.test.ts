// What only real sockets, locks and timers can show. The rules beside this file run in memory.
import { randomBytes } from "node:crypto";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { createPipeline } from "../../src/app/pipeline.js";
import { newId } from "../../src/message/id.js";
import { listen } from "../consumers/support.js";
import { apiOf, KiB, MiB, sha256 } from "../support/api.js";
import { rawBroker } from "../support/broker.js";
import { useHook } from "../support/hook.js";
import { useLibrary } from "../support/library.js";
import { useStack, withSubscriptions } from "../support/stack.js";
import { until } from "../support/wait.js";

const hook = useHook();

/** Node's default server. It answers first and then reads slowly, and drops each first attempt. */
const hastyBodies = new Map<string, Buffer>();
const hasty = createServer(async (request, response) => {
  request.read(0);
  response.writeHead(202).end();
  if (request.headers["coatcheck-attempt"] === "1") return void request.socket.resetAndDestroy();
  const pieces = [];
  for await (const piece of request) await sleep(5, pieces.push(piece));
  hastyBodies.set(String(request.headers["coatcheck-id"]), Buffer.concat(pieces));
});

const stack = useStack(async () => ({
  iot: false,
  config: {
    consumers: [
      hook.consumer("hook", { types: ["message"] }),
      hook.consumer("hasty", { types: ["haste"], url: `http://127.0.0.1:${await listen(hasty)}` }),
      { name: "tap", handler: "external", types: ["tapped"] },
      { name: "late", handler: "external", types: ["missed"] },
    ],
  },
  topology: withSubscriptions({ lockDurationSeconds: 2 }),
}));
const api = apiOf(stack);
const library = useLibrary(stack);

test.each(["chunked", "claim-check"])(
  "a webhook that answers first is done only with all 8 MiB of a %s payload",
  async (route) => {
    const payload = randomBytes(8 * MiB);
    const { id } = await api.send(payload, { route, type: "haste" });
    expect((await api.released(id)).consumers.hasty).toMatchObject({ attempts: 2 });
    expect(sha256(await until(() => hastyBodies.get(id)))).toBe(sha256(payload));
  },
);

test("properties that are too large for a webhook's server park at once, with the cure", async () => {
  const properties = `{"note":"${"\\u6f22".repeat(2000)}"}`;
  const { id } = await api.send("x", { type: "haste" }, { "coatcheck-properties": properties });
  expect((await api.settled(id)).consumers.hasty).toEqual({
    state: "failed",
    attempts: 1,
    error: expect.stringMatching(/431.* 18\d{3} of them in coatcheck-properties.*link\.overBytes/),
  });
  await api.discard({ all: true });
});

test("an inline message can be read with the bare SDK", async () => {
  const payload = Buffer.from('{"n":1}');
  const { id, ...status } = await api.send(
    payload,
    { type: "tapped", orderingKey: "k-1" },
    { "content-type": "application/json" },
  );
  const broker = library.closing(rawBroker(stack.serviceBus));
  const messages = await broker.take("tap", status, true);
  expect(messages).toMatchObject([
    { body: payload, contentType: "application/json", sessionId: "k-1" },
  ]);
  expect(messages[0].messageId).toBe(messages[0].applicationProperties.cloudEvents_cctoken);
  expect(messages[0].applicationProperties).toMatchObject({
    cloudEvents_specversion: "1.0",
    cloudEvents_id: id,
    cloudEvents_type: "tapped",
    cloudEvents_ccversion: "1",
    cloudEvents_ccsha256: sha256(payload),
  });
});

test("a redirect is not followed", async () => {
  hook.answer = () => ({ status: 307, headers: { location: hook.url("elsewhere") } });
  const { id } = await api.send("x");
  expect((await api.settled(id)).consumers.hook).toMatchObject({ state: "failed", attempts: 3 });
  expect(hook.callsFor(id, "elsewhere")).toEqual([]);
  await api.discard({ all: true });
});

test("a handler that outlasts three locks runs once", async () => {
  const started = Date.now();
  // The hook holds its answer while the lock is renewed, and a lost lock would bring a second call.
  hook.answer = async () => void (await until(() => Date.now() > started + 6500));
  const sent = await Promise.all([api.send("plain"), api.send("ordered", { orderingKey: "k" })]);
  for (const { id } of sent) {
    expect((await api.released(id)).consumers.hook).toEqual({
      state: "completed",
      attempts: 1,
      error: null,
    });
    expect(hook.callsFor(id)).toHaveLength(1);
  }
});

test("what peeks missed, and a sweep therefore parked as gone, is handled when it comes", async () => {
  const client = library.client();
  const terms = { type: "missed" };
  const payloads = [100, 100, 600 * KiB, 100, 100].map((size) => randomBytes(size));
  const ids = [
    (await client.send(payloads[0], terms)).id,
    (await client.send(payloads[1], { ...terms, orderingKey: "k" })).id,
    (await client.send(payloads[2], terms)).id,
    ...(await client.sendBatch(payloads.slice(3), { ...terms, pack: true })).ids,
  ];
  const sweep = { ...stack.config.sweep, orphanGraceSeconds: 0 };
  const { operator } = library.closing(createPipeline({ ...stack.config, sweep }, stack));
  const states = () => Promise.all(ids.map(async (id) => (await api.status(id)).state));

  for (let sweeps = 0; sweeps < 2; sweeps++) await operator.sweep();
  expect(await states()).not.toContain("failed");
  stack.broker.hideFromPeeks(true);
  for (let sweeps = 0; sweeps < 2; sweeps++) await operator.sweep();
  stack.broker.hideFromPeeks(false);
  expect(await states()).toEqual(ids.map(() => "failed"));

  const seen = [];
  await library.worker(
    "late",
    async ({ id, bytes }) => void seen.push([id, sha256(await bytes())]),
  );
  for (const id of ids) expect(await api.released(id)).toMatchObject({ state: "completed" });
  expect(seen.sort()).toEqual(ids.map((id, at) => [id, sha256(payloads[at])]).sort());
  expect(await api.failures({ consumer: "late" })).toEqual([]);
});

describe("with a sweep each second", () => {
  const sweep = { schedule: "* * * * * *", orphanGraceSeconds: 1 };
  const stack = useStack(() => ({
    iot: false,
    config: { consumers: [hook.consumer("a")], sweep },
  }));
  const api = apiOf(stack);

  test("on its timer, the sweep deletes the blobs that no row holds, but none that we would not write", async () => {
    await stack.container().createIfNotExists();
    const theirs = [
      "reports/2026.pdf",
      "a/b c?snapshot=1",
      newId(),
      `${newId()}/report.pdf`,
      `${newId()}/payload.bak`,
      `${newId()}/chunks/a/notes.txt`,
      `backup/${newId()}/payload`,
    ];
    const ours = ["payload", "chunks/a/0", "parts/0-0123456789ab"].map(
      (end) => `${newId()}/${end}`,
    );
    for (const name of [...theirs, ...ours]) await stack.container().uploadBlockBlob(name, "x", 1);
    await until(async () => !(await stack.blobs()).some((name) => ours.includes(name)));
    await api.sweep();
    expect((await stack.blobs()).sort()).toEqual(theirs.sort());
    expect(await api.failures()).toEqual([]);
  });
});
