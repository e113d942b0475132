import { createHash } from "node:crypto";
import { until as inRealTime } from "./wait.js";

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const routes = ["inline", "chunked", "claim-check"] as const;

export const sha256 = (bytes: Uint8Array | string) =>
  createHash("sha256").update(bytes).digest("hex");

interface Reachable {
  http: string;
  keys: Record<string, string>;
  /** A stack in memory has its own of these two. */
  fetch?: typeof fetch;
  until?: typeof inRealTime;
}

/** The HTTP API of a running stack, for tests that are about what lies behind it. */
export function apiOf(stack: Reachable) {
  // Each poll is work for the app and for Storage, and these waits are for states that last.
  const until = (condition) => (stack.until ?? inRealTime)(condition, { intervalMs: 250 });
  const call = (path: string, init: RequestInit = {}) => {
    const key = stack.keys[path.startsWith("ops/") ? "operator" : "sender"];
    const headers = { ...(key && { "x-functions-key": key }), ...init.headers };
    return (stack.fetch ?? fetch)(`${stack.http}/api/${path}`, { ...init, headers });
  };
  const json = async (path: string, init?: RequestInit) => {
    const response = await call(path, init);
    if (!response.ok) throw new Error(`${path}: ${response.status} ${await response.text()}`);
    return response.json();
  };
  const command = (name: string, body: object) =>
    json(`ops/${name}`, {
      method: "POST",
      body: JSON.stringify(body),
      headers: { "content-type": "application/json" },
    });
  const query = (values: Record<string, string>) => new URLSearchParams(values);
  const status = (id: string) => json(`v1/messages/${id}`);

  return {
    call,
    json,
    status,
    /** The raw response. */
    post: (body, values = {}, headers = {}) =>
      call(`v1/messages?${query(values)}`, { method: "POST", body, headers }),
    /** The status of an accepted message. */
    send: (body, values = {}, headers = {}) =>
      json(`v1/messages?${query(values)}`, { method: "POST", body, headers }),
    sendBatch: async (records: unknown[], values = {}, headers = {}): Promise<string[]> =>
      (
        await json(`v1/batches?${query(values)}`, {
          method: "POST",
          body: JSON.stringify(records),
          headers,
        })
      ).ids,
    /** Waits until no recipient is pending. */
    settled: (id: string) =>
      until(() => status(id).then((found) => found.state !== "pending" && found)),
    /** Waits until the payload has been let go. */
    released: (id: string) => until(() => status(id).then((found) => !found.payloadHeld && found)),
    /** Waits until no such message is pending. */
    nonePending: (values = {}) =>
      until(async () => {
        const path = `ops/messages?${query({ ...values, state: "pending" })}`;
        // A search that runs out of time gives an empty page too, but with a link to the next.
        const { value, nextLink } = await json(path);
        return value.length === 0 && !nextLink;
      }),
    failures: async (values = {}) =>
      (await json(`ops/failures?${query({ limit: "1000", ...values })}`)).value,
    payload: async (id: string) =>
      Buffer.from(await (await call(`ops/messages/${id}/payload`)).arrayBuffer()),
    replay: (filter: object) => command("failures/replay", filter),
    discard: (filter: object) => command("failures/discard", filter),
    sweep: () => command("sweep", {}),
  };
}
