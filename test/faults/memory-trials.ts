import type { Call } from "../memory/azure.js";
import { rawBroker, until, useLibrary, useStack } from "../memory/stack.js";
import { recordRuns, trialConfig } from "./fixtures.js";
import type { Fault, Only } from "./rounds.js";

const isCounted = ({ service, name }: Call, only?: Only) =>
  service === "bus"
    ? /^(send|complete)Message/.test(name)
    : !only || (only === "writes" && !/^(get|list|download)/.test(name));

/** As `useTrials` in trials.ts, on the services in memory. */
export function useTrials(more: Record<string, object> = {}) {
  const { consumers, config } = trialConfig(more);
  const stack = useStack({ app: false, config: { consumers } });
  const library = useLibrary(stack);

  const healthy = {} as ReturnType<typeof library.pipeline>;
  beforeEach(() => void Object.assign(healthy, library.pipeline(config)));
  const drained = () =>
    until(() => {
      const { active, scheduled } = stack.broker.holdings();
      return active + scheduled === 0;
    });

  return {
    stack,
    library,
    broker: rawBroker(stack),
    config,
    healthy,
    drained,
    ...recordRuns(),

    /** Runs `act` in a process of its own, with this fault. An outage is its only excuse. */
    async suffer<T>(
      fault: Fault | undefined,
      act: (pipeline: typeof healthy) => Promise<T>,
      only?: Only,
    ) {
      const pipeline = library.pipeline(config);
      const state = { calls: 0, tripped: false };
      pipeline.process.intercept = (call) => {
        if (!isCounted(call, only) || ++state.calls !== fault?.call) return;
        state.tripped = true;
        // The Storage SDKs repeat a call whose answer is lost, and the Service Bus SDK is told not to.
        return fault.kind === "stop" ? "die" : call.service === "bus" ? "lose-answer" : "repeat";
      };
      const died = new Promise<void>((resolve) => pipeline.process.onDeath.push(resolve));
      const acting = act(pipeline).catch((error) => {
        if (!state.tripped || error.code !== "Unavailable") throw error;
        return undefined;
      });
      return { result: await Promise.race([acting, died]), ...state };
    },

    async expectNothingLeft() {
      await drained();
      expect((await healthy.operator.sweep()).errors).toEqual([]);
      expect(await stack.blobs()).toEqual([]);
      expect((await healthy.operator.listFailures({})).value).toEqual([]);
      expect((await healthy.operator.listMessages({ state: "pending" })).value).toEqual([]);
      expect(stack.world.dump().messages).toEqual([]);
    },
  };
}
