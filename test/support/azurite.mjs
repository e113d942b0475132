// One Azurite for each of jest's workers, with a new account for each stack. Most of a new
// Azurite's work is loading and warming up, and accounts share nothing.
import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { on } from "node:events";
import { createRequire } from "node:module";
import { dirname } from "node:path";

const { resolve } = createRequire(import.meta.url);
const key = randomBytes(32).toString("base64");
const accounts = Array.from({ length: 500 }, (_, at) => `account${at}`);
let started;

async function start() {
  const azuriteDir = dirname(resolve("azurite/package.json"));
  const options = JSON.stringify({ azuriteDir, ports: { blob: 0, table: 0 } });
  const child = fork(resolve("../../dist/local/storage/server.js"), [options], {
    env: { ...process.env, AZURITE_ACCOUNTS: accounts.map((name) => `${name}:${key}`).join(";") },
  });
  child.once("exit", () => (started = undefined));
  for await (const [{ type, ports, reason }] of on(child, "message", { close: ["exit"] })) {
    if (type === "failed") throw new Error(reason);
    if (type !== "ready") continue;
    // It leaves when this process does.
    child.unref();
    child.channel.unref();
    return { ports, unused: [...accounts] };
  }
  throw new Error("Azurite ended before it was ready.");
}

/** The connection string of an account that no test has used. */
export async function newStorageAccount() {
  const { ports, unused } = await (started ??= start());
  const name = unused.shift();
  if (!name) throw new Error(`This worker has used all of its ${accounts.length} accounts.`);
  return [
    "DefaultEndpointsProtocol=http",
    `AccountName=${name}`,
    `AccountKey=${key}`,
    `BlobEndpoint=http://127.0.0.1:${ports.blob}/${name}`,
    `TableEndpoint=http://127.0.0.1:${ports.table}/${name}`,
  ].join(";");
}
