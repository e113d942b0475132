import { loadConfig } from "../../src/setup/config.js";
import type { Call } from "../memory/azure.js";
import { rawBroker, until, useLibrary, useStack } from "../memory/stack.js";
import { sha256 } from "../support/api.js";
import type { Fault, Only } from "./rounds.js";

const isCounted = ({ service, name }: Call, only?: Only) =>
  service === "bus"
    ? /^(send|complete)Message/.test(name)
    : !only || (only === "writes" && !/^(get|list|download)/.test(name));

/** As `useTrials` in trials.ts, on the services in memory. */
export function useTrials(more: Record<string, object> = {}) {
  const consumers = ["a", "b"].map((name) => ({
    name,
    handler: "external",
    retry: { attempts: 3, delayMs: 0 },
    ...more[name],
  }));
  const stack = useStack({ app: false, config: { consumers } });
  const library = useLibrary(stack);
  // Sweeps run only between the trials, so every leftover can count as old at once.
  const config = loadConfig({ consumers });
  config.sweep.orphanGraceSeconds = -2;
  config.iot.transferTimeoutSeconds = 0;

  const healthy = {} as ReturnType<typeof library.pipeline>;
  beforeEach(() => void Object.assign(healthy, library.pipeline(config)));
  const runs: { consumer: string; id: string; digest: string }[] = [];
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
    runs,
    /** A handler that notes what it has read, and succeeds. */
    handler: async (message, { consumer }) =>
      void runs.push({ consumer, id: message.id, digest: sha256(await message.bytes()) }),

    /** The ids under which a consumer's handler has succeeded with this payload. */
    runsOf(consumer: string, payload: Buffer) {
      const digest = sha256(payload);
      return runs
        .filter((run) => run.consumer === consumer && run.digest === digest)
        .map(({ id }) => id);
    },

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
