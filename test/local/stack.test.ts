import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { TableClient } from "@azure/data-tables";
import { ServiceBusClient } from "@azure/service-bus";
import { connectAsync } from "mqtt";
import { stampOf } from "../../src/bus/topology.js";
import { portOf } from "../../local/addresses.js";
import type { StackOptions } from "../../local/stack.js";
import { appDir } from "../runner/support.js";
import { topics } from "../support/broker.js";
import { openStack, type TestStack } from "../support/stack.js";

const config = { consumers: [{ name: "only", handler: "audit" }], profile: "throughput" as const };
const web = { appDir: appDir("web"), config, env: { NAMED_ROUTE: "named" } };

const shell = { ...process.env };
const stacks: TestStack[] = [];
afterEach(async () => {
  process.env = { ...shell };
  for (const stack of stacks.splice(0).reverse()) await stack.close();
});
beforeEach(() => {
  // These tests are about the stack's own services.
  delete process.env.COATCHECK_DEV_SERVICEBUS;
  delete process.env.COATCHECK_DEV_STORAGE;
});

async function open(options: StackOptions) {
  const stack = await openStack(options, { ownAzurite: true });
  stacks.push(stack);
  return stack;
}

const envOf = async (stack) => (await (await fetch(`${stack.http}/api/process`)).json()).env;

test("the app gets the stack's services, and nothing in the shell that leads to Azure", async () => {
  const production = [
    "ServiceBus",
    "servicebus__fullyQualifiedNamespace",
    "Storage__blobServiceUri",
    "IotHub",
    "AzureWebJobsServiceBus",
    "AZURE_CLIENT_ID",
    "APPLICATIONINSIGHTS_CONNECTION_STRING",
    "OTEL_EXPORTER_OTLP_ENDPOINT",
  ];
  for (const name of production) process.env[name] = "production";
  Object.assign(process.env, { BILLING_TOKEN: "passed", STORAGE_TOKEN: "passed" });
  const stack = await open({ ...web, iot: false, proxied: true });

  const env = await envOf(stack);
  expect(Object.values(env)).not.toContain("production");
  expect(env).toMatchObject({
    BILLING_TOKEN: "passed",
    STORAGE_TOKEN: "passed",
    COATCHECK_CONFIG: stack.configPath,
    AzureFunctionsJobHost__extensions__serviceBus__maxConcurrentCalls: "128",
  });
  const connections = { serviceBus: env.ServiceBus, storage: env.Storage };
  for (const service of ["broker", "blob", "table"] as const) {
    expect(portOf(connections, service)).toBe(stack.proxies[service].port);
  }
  expect(() => stack.mqtt).toThrow("has no MQTT gateway");
});

test("given services replace the stack's own, and a hook rewrites what the app gets", async () => {
  const { serviceBus, storage } = await open({ config, app: false, iot: false });
  process.env.COATCHECK_DEV_SERVICEBUS = serviceBus;
  process.env.COATCHECK_DEV_STORAGE = storage;
  const stack = await open({ ...web, connections: (given) => ({ ...given, storage: "mine" }) });
  expect(stack).toMatchObject({ serviceBus, storage });
  expect(await envOf(stack)).toMatchObject({ ServiceBus: serviceBus, Storage: "mine" });
  expect(() => stack.broker).toThrow("has no broker");
});

test("a data folder keeps blobs, rows, broker messages, events and keys", async () => {
  const data = mkdtempSync(join(tmpdir(), "data-"));
  const insecure = { allowInsecureConnection: true };
  const table = (stack) => TableClient.fromConnectionString(stack.storage, "rows", insecure);
  async function publish(stack, body) {
    const device = await connectAsync(stack.mqtt, { clientId: "lamp" });
    await device.publishAsync("devices/lamp/messages/events/a=b", body, { qos: 1 });
    await device.endAsync();
  }

  const before = await open({ ...web, data, auth: true });
  await before.container().create();
  await before.container().uploadBlockBlob("blob", "bytes", 5);
  await table(before).createTable();
  await table(before).createEntity({ partitionKey: "p", rowKey: "r", n: 1 });
  const sending = new ServiceBusClient(before.serviceBus);
  const message = { body: "queued", applicationProperties: { [stampOf("only")]: "1" } };
  await sending.createSender(topics.plain).sendMessages(message);
  await sending.close();
  for (const body of ["finished", "waiting"]) await publish(before, body);
  const index = before.hub.partitions.findIndex(({ end }) => end > 0);
  before.hub.partitions[index].checkpoint = 1;
  await expect(open({ ...web, data })).rejects.toThrow(`in use by process ${process.pid}`);
  await before.close();

  const after = await open({ ...web, data, auth: true });
  expect(after.keys).toEqual(before.keys);
  expect(String(await after.container().getBlobClient("blob").downloadToBuffer())).toBe("bytes");
  expect((await table(after).getEntity("p", "r")).n).toBe(1);
  const receiving = new ServiceBusClient(after.serviceBus);
  const [received] = await receiving.createReceiver(topics.plain, "only").receiveMessages(1);
  await receiving.close();
  expect(received.body).toBe("queued");
  await publish(after, "new");
  const partition = after.hub.partitions[index];
  const events = await partition.take(10, new AbortController().signal);
  const numbered = events.map(({ sequenceNumber, body }) => `${sequenceNumber} ${body}`);
  expect(numbered).toEqual(["1 waiting", "2 new"]);

  await after.close();
  rmSync(data, { recursive: true });
});
