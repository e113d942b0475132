import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import * as errors from "../../src/message/errors.js";
import * as config from "../../src/setup/config.js";
import type { Azure, Call, Fault } from "./azure.js";
import {
  builtinsOf,
  globalsOf,
  seededRandom,
  type WebhookAnswer,
  type WebhookRequest,
} from "./builtins.js";
import { busSdk } from "./bus-sdk.js";
import { busError, type Namespace } from "./bus.js";
import type { Clock } from "./clock.js";
import { blobSdk, tableSdk } from "./storage-sdks.js";
import { restError } from "./table.js";

const currentBuild = join(__dirname, "../../dist");
const requirePackage = createRequire(__filename);
const never = () => new Promise<never>(() => {});

/** What every process can share of a module: its code, and where its imports lead. */
interface Compiled {
  run(globals: object, module: object, exports: object, folder: string, require: unknown): void;
  folder: string;
  pathOf(name: string): string;
}
const compiled = new Map<string, Compiled>();

function compile(path: string, globals: object): Compiled {
  const parameters = `{ ${Object.keys(globals)} }, module, exports, __dirname, require`;
  const source = `((${parameters}) => (function () {${readFileSync(path, "utf8")}\n})())`;
  const [folder, paths] = [dirname(path), {}];
  return {
    run: (0, eval)(`${source}\n//# sourceURL=${path}`),
    folder,
    pathOf: (name) => (paths[name] ??= name.startsWith(".") ? join(folder, name) : name),
  };
}

export interface Surroundings {
  azure: Azure;
  clock: Clock;
  logs: string[];
  cutOff: string[];
  webhook(request: WebhookRequest, process: Process): WebhookAnswer | Promise<WebhookAnswer>;
}

/** One process, with its own copy of a build's modules, apart from the errors and the config's. */
export class Process {
  readonly azure: Azure;
  readonly clock: Clock;
  readonly random: () => number;
  readonly onDeath: (() => void)[] = [];
  alive = true;
  /** Time passes while it has a call under way, so that a test can read one of its streams. */
  runsClock = false;
  /** As `azure.intercept`, for this process alone. */
  intercept: (call: Call) => Fault = () => {};
  private readonly globals: object;
  private readonly modules: Map<string, { exports: object }>;

  constructor(
    private readonly world: Surroundings,
    seed: number,
    env: object,
    private readonly build = currentBuild,
  ) {
    ({ azure: this.azure, clock: this.clock } = world);
    this.random = seededRandom(seed);
    const globals = (this.globals = globalsOf(this, env));
    const replaced = {
      ...builtinsOf(this, globals),
      "@azure/data-tables": tableSdk(this),
      "@azure/storage-blob": blobSdk(this),
      "@azure/service-bus": busSdk(this),
      // So that an error which a test throws or expects is of the product's own class.
      [join(currentBuild, "src/message/errors.js")]: errors,
      // It has no state, and building its schema again would be much of each process's start.
      [join(currentBuild, "src/setup/config.js")]: {
        ...config,
        loadConfig: (source, settings = env) => config.loadConfig(source, settings),
      },
      // The table takes a transaction's actions as they are, with no HTTP between.
      [join(currentBuild, "src/ledger/transaction.js")]: {
        submitTransaction: async (client, actions) =>
          (await client.submitTransaction(actions)).subResponses.map(({ etag }) => etag),
      },
    };
    this.modules = new Map(Object.entries(replaced).map(([name, exports]) => [name, { exports }]));
  }

  /** A module of the product, such as "app/pipeline". */
  load(file: string) {
    return this.require(join(this.build, "src", `${file}.js`));
  }

  /** No timer of this process fires again, and no call is made or answered. It never resolves. */
  kill(): Promise<never> {
    this.alive = false;
    for (const listener of this.onDeath.splice(0)) listener();
    return never();
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) =>
      this.clock.after(ms, () => this.alive && resolve(), { busy: true }),
    );
  }

  readonly log = (line: string): void => void (this.alive && this.world.logs.push(line));

  noteCutOff(id: string): void {
    this.world.cutOff.push(id);
  }

  async post(request: WebhookRequest): Promise<WebhookAnswer> {
    return this.alive ? this.world.webhook(request, this) : never();
  }

  /** A call takes effect at once, and its answer comes after the latency. */
  async call(call: Omit<Call, "process">, work, namespace?: Namespace) {
    if (!this.alive) return never();
    const { azure } = this;
    const outage = () =>
      namespace ? busError("ServiceCommunicationProblem") : restError(503, "ServerBusy");
    azure.calls[call.service]++;
    if (call.name !== "acceptNextSession") azure.workedAt = this.clock.now;
    const number = namespace && azure.namespaces.indexOf(namespace) + 1;
    const made = { ...call, namespace: number, process: this };
    const fault = this.intercept(made) ?? azure.intercept(made);
    if (typeof fault === "number") await this.sleep(fault);
    if (fault instanceof Promise) await fault;
    if (!this.alive) return never();
    try {
      if (typeof fault === "object" && !(fault instanceof Promise)) throw fault;
      if (fault === "fail" || (namespace?.down ?? azure.down[call.service])) throw outage();
      if (fault === "repeat") work();
      const result = work();
      if (fault === "lose-answer") throw outage();
      return result;
    } finally {
      if (fault === "die") await this.kill();
      const answered = this.sleep(azure.latencyMs);
      if (this.runsClock) void this.clock.advance(azure.latencyMs);
      await answered;
    }
  }

  /** The product would take a missing method for an outage and hide it, so that fails the test. */
  client<T extends object>(name: string, methods: T): T {
    return new Proxy(methods, {
      get: (_, key) => {
        if (key in methods || key === "then" || typeof key === "symbol") return methods[key];
        this.clock.after(0, () => {
          throw new Error(`test/memory has no ${name}.${key}.`);
        });
      },
    });
  }

  private require(path: string) {
    if (this.modules.has(path)) return this.modules.get(path)!.exports;
    if (!path.startsWith(this.build) || !path.endsWith(".js")) return requirePackage(path);
    const module = { exports: {} };
    this.modules.set(path, module);
    if (!compiled.has(path)) compiled.set(path, compile(path, this.globals));
    const { run, folder, pathOf } = compiled.get(path)!;
    run(this.globals, module, module.exports, folder, (name) => this.require(pathOf(name)));
    return module.exports;
  }
}
