import { once } from "node:events";
import { createPipeline, type Pipeline } from "../../src/app/pipeline.js";
import { useLibrary } from "../support/library.js";
import { useStack } from "../support/stack.js";
import { until } from "../support/wait.js";
import { recordRuns, trialConfig } from "./fixtures.js";
import type { Fault, Only } from "./rounds.js";
import { startTripwire, type Tripwire } from "./tripwire.js";

export { atEachCall, messageOf, payloadFor } from "./rounds.js";

/** The services with no app, for the consumers `a` and `b`, and a healthy pipeline to recover with. */
export function useTrials(more: Record<string, object> = {}) {
  const { consumers, config } = trialConfig(more);
  const stack = useStack({ app: false, iot: false, config: { consumers } });
  const library = useLibrary(stack);

  const healthy = {} as Pipeline;
  beforeEach(() => void Object.assign(healthy, library.closing(createPipeline(config, stack))));

  const dying: Promise<void>[] = [];
  afterAll(() => Promise.all(dying));

  const drained = () =>
    until(() => {
      const { active, scheduled } = stack.broker.holdings();
      return active + scheduled === 0;
    });

  return {
    stack,
    library,
    config,
    healthy,
    drained,
    ...recordRuns(),

    /** Runs `act` as a process of its own would, with this fault. An outage is its only excuse. */
    async suffer<T>(
      fault: Fault | undefined,
      act: (pipeline: Pipeline, wire: Tripwire) => Promise<T>,
      only?: Only,
    ): Promise<{ result?: T; calls: number; tripped: boolean }> {
      const wire = await startTripwire(stack, fault, only);
      const pipeline = createPipeline(config, wire.connections);
      const acting = act(pipeline, wire).catch((error) => {
        if (!wire.tripped || !["Unavailable", "Aborted"].includes(error.code)) throw error;
        return undefined;
      });
      const tidy = () => pipeline.services.publisher.close().then(wire.close);
      dying.push(acting.then(tidy, tidy));
      // A stopped process can reach nothing, so nobody waits for its timeouts.
      const stopped = once(wire.signal, "abort").then(() => undefined);
      const result = await Promise.race([acting, stopped]);
      return { result, calls: wire.calls, tripped: wire.tripped };
    },

    async expectNothingLeft() {
      await drained();
      expect((await healthy.operator.sweep()).errors).toEqual([]);
      expect(await stack.blobs()).toEqual([]);
      expect((await healthy.operator.listFailures({})).value).toEqual([]);
      expect((await healthy.operator.listMessages({ state: "pending" })).value).toEqual([]);
      expect(stack.broker.holdings()).toMatchObject({ active: 0, deadLettered: 0, bytes: 0 });
    },
  };
}
