// What the trials on the stack and the trials in memory share.
import { loadConfig } from "../../src/setup/config.js";
import { sha256 } from "../support/api.js";

/** The consumers `a` and `b`, and the config that a trial's pipelines run on. */
export function trialConfig(more: Record<string, object>) {
  const consumers = ["a", "b"].map((name) => ({
    name,
    handler: "external",
    retry: { attempts: 3, delayMs: 0 },
    ...more[name],
  }));
  // Sweeps run only between the trials, so every leftover can count as old at once.
  const config = loadConfig({ consumers });
  config.sweep.orphanGraceSeconds = -2;
  config.iot.transferTimeoutSeconds = 0;
  return { consumers, config };
}

export function recordRuns() {
  const runs: { consumer: string; id: string; digest: string }[] = [];
  return {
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
  };
}
