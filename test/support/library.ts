import { CoatcheckClient, CoatcheckWorker } from "../../src/index.js";
import type { TestStack } from "./stack.js";

/**
 * Clients and workers on a stack, each closed when its test ends. That is before the stack stops,
 * because the SDK's `close` can hang while its connection is dropping.
 */
export function useLibrary(stack: TestStack) {
  let open: { close(): Promise<void> }[] = [];
  afterEach(async () => {
    await Promise.all(open.map((each) => each.close()));
    open = [];
  });
  const closing = <T extends { close(): Promise<void> }>(each: T) => (open.push(each), each);
  const options = () => ({
    serviceBus: stack.serviceBus,
    storage: stack.storage,
    config: stack.configPath,
  });
  return {
    options,
    closing,
    client: (more = {}) => closing(new CoatcheckClient({ ...options(), ...more })),
    async worker(consumer: string, handler, more = {}) {
      const worker = closing(
        new CoatcheckWorker({ ...options(), consumer, handler, log: () => {}, ...more }),
      );
      await worker.start();
      return worker;
    },
  };
}
