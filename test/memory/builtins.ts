import * as crypto from "node:crypto";
import { EventEmitter } from "node:events";
import { Readable, Transform } from "node:stream";
import * as zlib from "node:zlib";
import type { Timer } from "./clock.js";
import type { Process } from "./process.js";

// What a process has from Node: time, chance, compression and HTTP, with nothing left to the machine.

export interface WebhookRequest {
  url: URL;
  headers: Record<string, string>;
  body: Buffer;
}

/** A status, with or without headers. Nothing means 200, and throwing resets the connection. */
export type WebhookAnswer = number | { status: number; headers?: Record<string, string> } | void;

/** Mulberry32. */
export function seededRandom(seed: number): () => number {
  return () => {
    seed = (seed + 0x6d2b79f5) | 0;
    let bits = Math.imul(seed ^ (seed >>> 15), 1 | seed);
    bits = (bits + Math.imul(bits ^ (bits >>> 7), 61 | bits)) ^ bits;
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32;
  };
}

export function globalsOf(process: Process, env: object) {
  const { clock } = process;
  const start = (run: () => void, ms: number, repeats = false) => {
    let timer: Timer;
    let unref = repeats;
    const handle = {
      cancel: () => clock.cancel(timer),
      refresh() {
        clock.cancel(timer);
        timer = clock.after(ms, () => process.alive && (repeats && handle.refresh(), run()), {
          unref,
        });
        return handle;
      },
      unref: () => ((timer.unref = unref = true), handle),
      ref: () => handle,
    };
    return handle.refresh();
  };
  // Node makes 1 ms of a delay that is too short, or too long.
  const delay = (ms: number) => (ms >= 1 && ms < 2 ** 31 ? ms : 1);
  const clear = (handle) => handle?.cancel();
  const now = () => clock.now;
  const log = (...parts: unknown[]) => process.log(parts.join(" "));
  return {
    setTimeout: (run, ms, ...args) => start(() => run(...args), delay(ms)),
    setInterval: (run, ms, ...args) => start(() => run(...args), delay(ms), true),
    setImmediate: (run, ...args) => start(() => run(...args), 0),
    clearTimeout: clear,
    clearInterval: clear,
    clearImmediate: clear,
    Date: new Proxy(Date, {
      construct: (_, args: []) => (args.length > 0 ? new Date(...args) : new Date(now())),
      get: (_, key) => (key === "now" ? now : Date[key]),
    }),
    performance: { now },
    Math: Object.create(Math, { random: { value: process.random } }),
    console: { log, warn: log, error: log },
    process: Object.create(globalThis.process, { env: { value: env } }),
  };
}

export function builtinsOf(process: Process, globals: ReturnType<typeof globalsOf>) {
  const { random } = process;
  const randomBytes = (size: number) =>
    Buffer.from(Array.from({ length: size }, () => 256 * random()));
  const sleep = (ms: number, value?: unknown, options?) =>
    new Promise((resolve, reject) => {
      const { signal, ref = true } = options ?? {};
      signal?.throwIfAborted();
      const abort = () => (timer.cancel(), reject(signal.reason));
      const timer = globals.setTimeout(
        () => (signal?.removeEventListener("abort", abort), resolve(value)),
        ms,
      );
      if (!ref) timer.unref();
      signal?.addEventListener("abort", abort);
    });
  const http = { ...globalThis.process.getBuiltinModule("node:http"), request: requestOf(process) };
  return {
    "node:timers/promises": {
      setTimeout: sleep,
      setImmediate: () => new Promise(globals.setImmediate),
    },
    "node:crypto": {
      ...crypto,
      randomBytes,
      randomInt: (a: number, b?: number) =>
        b === undefined ? Math.floor(a * random()) : a + Math.floor((b - a) * random()),
      randomUUID: () =>
        randomBytes(16)
          .toString("hex")
          .replace(/(.{8})(.{4}).(.{3}).(.{3})/, "$1-$2-4$3-8$4-"),
    },
    "node:zlib": {
      ...zlib,
      createGzip: inThisThread(zlib.gzipSync),
      createGunzip: inThisThread(zlib.gunzipSync),
      createZstdCompress: inThisThread(zlib.zstdCompressSync),
      createZstdDecompress: inThisThread(zlib.zstdDecompressSync),
    },
    "node:http": http,
    "node:https": http,
  };
}

/** Node's own streams work in other threads, and the clock would not wait for them. */
function inThisThread(convert: (bytes: Buffer, options?: object) => Buffer) {
  return (options?: object) => {
    const pieces: Buffer[] = [];
    return new Transform({
      transform: (piece, _, done) => (pieces.push(Buffer.from(piece)), done()),
      flush(done) {
        try {
          this.push(convert(Buffer.concat(pieces), options));
          done();
        } catch (error) {
          done(error as Error);
        }
      },
    });
  };
}

/** A server that reads the whole request before it answers. */
function requestOf(process: Process) {
  return (url: URL, { headers }) => {
    const pieces: Buffer[] = [];
    let [ended, closed] = [false, false];
    const close = () => closed || ((closed = true), request.emit("close"));
    const respond = (answer: WebhookAnswer) => {
      const { status, headers = {} } =
        typeof answer === "object" ? answer : { status: answer ?? 200 };
      const response = Object.assign(Readable.from([]), { statusCode: status, headers });
      request.emit("response", response.on("end", close));
    };
    const reset = () => {
      request.emit("error", Object.assign(new Error("socket hang up"), { code: "ECONNRESET" }));
      close();
    };
    const later = (then) => (value) =>
      process.sleep(process.azure.latencyMs).then(() => closed || then(value));
    const request = Object.assign(new EventEmitter(), {
      write: (piece: Buffer, done) => (pieces.push(Buffer.from(piece)), queueMicrotask(done)),
      end() {
        ended = true;
        const body = Buffer.concat(pieces);
        void process.post({ url: new URL(url), headers, body }).then(later(respond), later(reset));
      },
      destroy() {
        if (!ended && pieces.length > 0) process.noteCutOff(headers["coatcheck-id"]);
        close();
      },
    });
    return request;
  };
}
