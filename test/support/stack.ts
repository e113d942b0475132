import { BlobServiceClient, type ContainerClient } from "@azure/storage-blob";
import type { TopicDescription } from "../../src/bus/topology.js";
import { startStack, type Stack, type StackOptions } from "../../local/stack.js";

export interface TestStack extends Stack {
  /** A container, reached directly and never through a proxy. */
  container(name?: string): ContainerClient;
  /** The names of the blobs in a container: `payloads` by default. */
  blobs(container?: string): Promise<string[]>;
}

/** From environment.mjs. */
declare function newStorageAccount(): Promise<string>;

/** Only a stack's own Azurite keeps a folder, has the usual ports, and tells of each new blob. */
function needsOwnAzurite({ data, port, storage, config }: StackOptions): boolean {
  if (data || port || storage || process.env.COATCHECK_DEV_STORAGE) return true;
  return typeof config === "object" && Boolean(config.imports || config.iot?.fileUpload);
}

/** Starts a stack that the caller closes. With COATCHECK_TEST_LOGS set, it prints its logs. */
export async function openStack(
  options: StackOptions = {},
  { ownAzurite = needsOwnAzurite(options) } = {},
): Promise<TestStack> {
  const print = (line: string) => process.stderr.write(`${line}\n`);
  const onLog = process.env.COATCHECK_TEST_LOGS ? print : undefined;
  const storage = ownAzurite ? undefined : await newStorageAccount();
  const stack = await startStack({ onLog, ...options, services: { storage, ...options.services } });
  const service = BlobServiceClient.fromConnectionString(stack.storage);
  const container = (name = "payloads") => service.getContainerClient(name);
  const blobs = async (name?: string) => {
    const names: string[] = [];
    if (!(await container(name).exists())) return names;
    for await (const blob of container(name).listBlobsFlat()) names.push(blob.name);
    return names;
  };
  return Object.assign(stack, { container, blobs });
}

/**
 * One stack for the enclosing `describe`, or for the file. Use it inside tests and hooks. Give a
 * function where the options depend on an earlier `beforeAll`, such as a webhook's port.
 */
export function useStack(
  options: StackOptions | (() => StackOptions | Promise<StackOptions>) = {},
): TestStack {
  const stack = {} as TestStack;
  beforeAll(async () => {
    const started = await openStack(typeof options === "function" ? await options() : options);
    Object.setPrototypeOf(stack, started);
  });
  afterAll(() => stack.close?.());
  return stack;
}

/** For the `topology` option: `topology: withSubscriptions({ lockDurationSeconds: 2 })`. */
export function withSubscriptions(change: Partial<TopicDescription["subscriptions"][number]>) {
  return (topics: TopicDescription[]): TopicDescription[] =>
    topics.map((topic) => ({
      ...topic,
      subscriptions: topic.subscriptions.map((subscription) => ({ ...subscription, ...change })),
    }));
}
