import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { ServiceBusClient } from "@azure/service-bus";
import { queuesOf } from "../../src/bus/queues.js";
import { CoatcheckClient } from "../../src/index.js";
import { loadConfig } from "../../src/setup/config.js";
import { receive, range } from "../broker/bus.js";
import { useCommand } from "../cli/run.js";
import { apiOf, KiB, routes, sha256 } from "../support/api.js";
import { useLibrary } from "../support/library.js";
import { openStack, useStack } from "../support/stack.js";
import { until } from "../support/wait.js";
import { download, finish, linkType } from "./support.js";

const consumer = (name: string, more = {}) => ({
  name,
  handler: "queue",
  queue: name,
  types: [name],
  retry: { attempts: 2, delayMs: 20 },
  ...more,
});
const consumers = [
  consumer("orders", { queue: "%ORDERS%" }),
  consumer("ordered", { sessions: true, link: { overBytes: 100 } }),
  consumer("brief", { link: { overBytes: 0, seconds: 2 } }),
];
const env = { ORDERS: "shop/orders" };
const sweep = { schedule: "0 0 0 1 1 *" };

describe("a queue", () => {
  const stack = useStack({ iot: false, env, config: { consumers, sweep } });
  const api = apiOf(stack);
  const cli = useCommand(() => ({ ServiceBus: stack.serviceBus, Storage: stack.storage }));
  const library = useLibrary(stack);
  let client: ServiceBusClient;
  beforeEach(() => void (client = library.closing(new ServiceBusClient(stack.serviceBus))));
  afterEach(() =>
    until(async () => (await stack.blobs()).length + stack.broker.holdings().bytes === 0, {
      timeoutMs: 10_000,
    }),
  );

  const raw = () => ({ skipParsingBodyAsJson: true, receiveMode: "receiveAndDelete" }) as const;
  async function take(count: number, queue = env.ORDERS, session?: string) {
    const receiver = session
      ? await client.acceptSession(queue, session, raw())
      : client.createReceiver(queue, raw());
    return receive(receiver, count).finally(() => receiver.close());
  }

  test("gets what a plain sender would have sent", async () => {
    const scalars = { Text: "é", whole: -3, part: 1.5, yes: true, none: null };
    const properties = { ...scalars, list: [1, { a: 2 }], huge: 1e300, cloudEvents_type: "forged" };
    const traceId = "0af7651916cd43dd8448eb211c80319c";
    const { id, time } = await api.send(
      '{"total":1.10}',
      { type: "orders", source: "/shop", subject: "a b" },
      {
        "content-type": "application/json",
        "coatcheck-properties": encodeURIComponent(JSON.stringify(properties)),
        traceparent: `00-${traceId}-b7ad6b7169203331-01`,
      },
    );
    const [message] = await take(1);
    expect(String(message.body)).toBe('{"total":1.10}');
    expect(message).toMatchObject({
      messageId: id,
      sessionId: id,
      subject: "orders",
      contentType: "application/json",
    });
    expect(message.applicationProperties).toEqual({
      ...scalars,
      list: '[1,{"a":2}]',
      huge: "1e+300",
      cloudEvents_specversion: "1.0",
      cloudEvents_id: id,
      cloudEvents_type: "orders",
      cloudEvents_source: "/shop",
      cloudEvents_subject: "a b",
      cloudEvents_time: time,
      cloudEvents_traceparent: expect.stringContaining(traceId),
      "Diagnostic-Id": expect.stringContaining(traceId),
    });
    expect(await api.released(id)).toMatchObject({ state: "completed" });
  });

  test("gets the fields of a REST send in their own places, alone or in a batch", async () => {
    const fields = { CorrelationId: "c-1", To: "depot", ReplyTo: "replies", ReplyToSessionId: "s" };
    const post = (body, headers) =>
      api.call("v1/servicebus/orders/messages", { method: "POST", body, headers });
    await post("x", { BrokerProperties: JSON.stringify(fields) });
    await post(JSON.stringify([{ Body: "x", BrokerProperties: fields }]), {
      "content-type": "application/vnd.microsoft.servicebus.json",
    });
    for (const message of await take(2)) {
      expect(message).toMatchObject({
        correlationId: "c-1",
        to: "depot",
        replyTo: "replies",
        replyToSessionId: "s",
        applicationProperties: fields,
      });
    }
  });

  test("gets a file's name from the command line and from the library", async () => {
    const file = join(__dirname, "../../LICENSE");
    const sent = await cli.run(["send", file, "--type", "orders", "--url", stack.http]);
    expect(sent).toMatchObject({ code: 0 });
    const sender = new CoatcheckClient({ serviceBus: stack.serviceBus, storage: stack.storage });
    await sender.send("x", { type: "orders", filename: "reçu.txt" }).finally(() => sender.close());
    const names = (await take(2)).map((each) => each.applicationProperties.cloudEvents_filename);
    expect(names.sort()).toEqual(["LICENSE", "reçu.txt"]);
  });

  test.each(routes)("gets the decoded payload, or an empty one, on the route %s", async (route) => {
    for (const payload of ["text ".repeat(40_000), ""]) {
      await api.send(payload, { type: "orders", route });
      expect(sha256((await take(1))[0].body)).toBe(sha256(payload));
    }
  });

  test.each([
    ["its payload", 300 * KiB, 0],
    ["its payload with its properties", 250 * KiB, 20 * KiB],
  ])("gets a link where %s does not fit", async (_, size, propertyBytes) => {
    const [payload, properties] = [randomBytes(size), { note: "n".repeat(propertyBytes) }];
    const headers = { "coatcheck-properties": encodeURIComponent(JSON.stringify(properties)) };
    const { id } = await api.send(payload, { type: "orders" }, headers);
    const [message] = await take(1);
    expect(message).toMatchObject({ contentType: linkType, applicationProperties: properties });
    const link = JSON.parse(message.body);
    expect(sha256(await download(link))).toBe(sha256(payload));
    expect(await api.status(id)).toMatchObject({ state: "pending" });
    await finish(link);
    expect(await api.status(id)).toMatchObject({ state: "completed", payloadHeld: false });
  });

  test("gets a pack's records one by one", async () => {
    const ids = await api.sendBatch(range(30), { type: "orders", pack: "true" });
    const got = (await take(30)).map(({ messageId, body }) => [messageId, Number(body)]);
    expect(got.sort()).toEqual(ids.map((id, at) => [id, at]));
  });

  test.each([
    ["till-4", "till-4"],
    ["caisse n° 4", sha256("caisse n° 4")],
  ])(
    "with sessions keeps the order of the key %s, links included",
    async (orderingKey, session) => {
      const records = range(20).map((at) => (at % 3 ? at : "x".repeat(200)));
      const ids = await api.sendBatch(records, { type: "ordered", orderingKey });
      const messages = await take(20, "ordered", session);
      expect(messages.map(({ messageId }) => messageId)).toEqual(ids);
      const links = messages.filter(({ contentType }) => contentType === linkType);
      expect(links).toHaveLength(7);
      await Promise.all(links.map(({ body }) => finish(JSON.parse(body))));
    },
  );

  test("does not drop a replay as a duplicate", async () => {
    const { id } = await api.send("backlog", { type: "brief" });
    for (const replay of [1, 2]) {
      await until(async () => (await api.sweep()) && (await api.status(id)).state === "failed");
      await api.replay({ ids: [id] });
      await until(() => stack.broker.holdings().active === replay + 1);
    }
    const messages = await take(3, "brief");
    expect(messages.map(({ messageId }) => messageId)).toEqual([id, `${id}:1`, `${id}:2`]);
    expect(new Set(messages.map(({ body }) => JSON.parse(body).dataref)).size).toBe(3);
    await until(async () => (await api.sweep()) && (await api.discard({ ids: [id] })).count);
  });

  test("is known to doctor and entities", async () => {
    const doctor = async (given, settings = env) => {
      const file = cli.file("given.json", JSON.stringify({ consumers: given }));
      const { stdout } = await cli.run(["doctor", "--json", "--config", file], { env: settings });
      return JSON.parse(stdout).findings.filter(({ entity }) => entity.startsWith("queue"));
    };
    expect(await doctor(consumers)).toEqual([]);
    expect(await doctor(consumers, {})).toMatchObject([
      { level: "note", entity: "queue %ORDERS%" },
    ]);
    const changed = [
      consumer("orders", { queue: "absent" }),
      consumer("ordered"),
      consumer("brief", { existing: true, sessions: true }),
    ];
    expect(await doctor(changed)).toMatchObject([
      { level: "drift", entity: "queue absent", property: "exists" },
      { level: "drift", entity: "queue ordered", property: "requiresSession" },
      { level: "drift", entity: "queue brief", property: "requiresSession" },
    ]);

    await api.settled((await api.send("x", { type: "orders" })).id);
    expect((await cli.run(["entities"])).stdout).toMatch(/^shop\/orders +Active +no +1 +0 /m);
    expect(await cli.json(["entities"])).toContainEqual(
      expect.objectContaining({ kind: "queue", name: "ordered", requiresSession: true }),
    );
    await take(1);
  });
});

test("a queue that is missing spends attempts, and parks with the reason", async () => {
  const config = { consumers: [consumer("lost")] };
  const stack = await openStack({ iot: false, config, broker: { queues: [] } });
  try {
    const api = apiOf(stack);
    const { id } = await api.send("kept", { type: "lost" });
    expect((await api.settled(id)).consumers.lost).toMatchObject({
      state: "failed",
      attempts: 2,
      error: expect.stringMatching(/queue lost .*could not be found/),
    });
    expect(String(await api.payload(id))).toBe("kept");
  } finally {
    await stack.close();
  }
});

test.each([
  [[{ queue: "a b" }], /queue: use/],
  [[{ queue: "%UNSET%" }], /queue: the app setting UNSET is not set/],
  [[{ queue: "%ODD%" }], /queue: the app setting ODD is not the name of a queue/],
  [[{ queue: "Coatcheck" }], /is a topic/],
  [[{ queue: "%ORDERS%" }, { queue: "Shop/Orders" }], /consumers\[1\].queue: c0 already/],
  [[{ handler: "archive" }], /queue: only a queue/],
  [[{ handler: "archive", queue: undefined, link: {} }], /link: only a webhook or a queue/],
  [[{ link: { seconds: 7 * 86_400 } }], /link.seconds/],
])("the consumers %j are refused", (entries, reason) => {
  const consumers = entries.map((entry, at) => consumer(`c${at}`, entry));
  expect(() => queuesOf(loadConfig({ consumers }), { ...env, ODD: "a?b" })).toThrow(reason);
});

test.each([
  [{ queue: undefined }, {}, /queue: give the name/],
  [{}, { COATCHECK_PUBLIC_URL: "" }, /COATCHECK_PUBLIC_URL is not set/],
  [{}, { COATCHECK_PUBLIC_URL: "app.example" }, /COATCHECK_PUBLIC_URL is not an origin/],
])("the consumer %j with the settings %j stops the start", async (entry, env, reason) => {
  const config = { consumers: [consumer("a", entry)] };
  await expect(openStack({ iot: false, config, env })).rejects.toThrow(reason);
});
