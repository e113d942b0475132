import type { TransactionAction } from "@azure/data-tables";
import type { Config } from "../setup/config.js";
import { dueOf } from "../lifecycle/due.js";
import { withStages } from "../lifecycle/stages.js";
import { hasNext } from "../lifecycle/line.js";
import { CoatcheckError } from "../message/errors.js";
import { countUp, partitionOf } from "../message/id.js";
import { pause } from "../support/async.js";
import { Bookmarks } from "./bookmarks.js";
import { columnsOf, packedKeyVersion, toEntity } from "./columns.js";
import { Flows } from "./flows.js";
import { entriesOf, prefixes, rowKeyOf, withSubjectIndexed, type RowName } from "./indexes.js";
import { lineEntryChanges, lineEntryKey } from "./line-entries.js";
import type {
  Kind,
  LineRow,
  Manifest,
  LineEntry,
  Row,
  RowOf,
  Transition,
} from "../lifecycle/rows.js";
import { unlessUnreadable, type Range, type Stored } from "./scan.js";
import type { Table } from "./table.js";

const maxConflicts = 30;
/** Each may change a few index entries, and a transaction holds 100 changes. */
const changesInAWrite = 12;
const remembered = { rows: 4000, bytesEach: 4000 };

interface Version {
  json: string;
  etag: string;
  revision: number;
  /** It was the current version at this time, or later. */
  readAt: number;
}

/** A row as it was read, and the ETag that a write over it must give. */
interface Read<R extends Row = Row> {
  row: R;
  etag: string;
}

/** A transition that waits for its turn at a row. */
interface Change<R extends Row = Row> {
  next(row: R, now: number): R | undefined;
  manifest?: Manifest;
  resolve(applied: Applied<R>): void;
  reject(error: unknown): void;
}

/** The row as it stands after a transition, and whether this call changed it. */
export interface Applied<R> {
  row?: R;
  /** What the transition was applied to. */
  before?: R;
  changed: boolean;
}

/** Reads and writes rows, with their index entries. Every change is conditional on the ETag. */
export class Ledger {
  private readonly table: Table;
  readonly config: Config;
  readonly flows: Flows;
  /** The versions last seen. Only a guess, for a conditional write to try first. */
  private readonly seen = new Map<string, Version>();
  private readonly queues = new Map<string, Change[]>();

  constructor(table: Table, config: Config) {
    this.table = table;
    this.config = config;
    this.flows = new Flows(table);
  }

  async read<K extends Kind>(kind: K, id: string): Promise<RowOf<K> | undefined> {
    return (await this.fetch(kind, id))?.row as RowOf<K> | undefined;
  }

  /** The row with no call, if this process has read or written it within `maxAgeMs`. */
  recent<K extends Kind>(
    kind: K,
    id: string,
    maxAgeMs: number,
  ): { row: RowOf<K>; readAt: number } | undefined {
    const version = this.seen.get(rowKeyOf(kind, id));
    if (!version || Date.now() - version.readAt > maxAgeMs) return undefined;
    return { row: JSON.parse(version.json) as RowOf<K>, readAt: version.readAt };
  }

  /** The row that has this idempotency key, or that holds this token's blobs. */
  async find(index: "key" | "hold", value: string): Promise<Row | undefined> {
    const entry = await this.table.get(partitionOf(value), prefixes[index] + value);
    return entry && this.read(...(JSON.parse(entry.json) as RowName));
  }

  async readManifest(id: string): Promise<Manifest | undefined> {
    const stored = await this.table.get(partitionOf(id), prefixes.manifest + id);
    return stored && (JSON.parse(stored.json) as Manifest);
  }

  /** The entry behind a line's head. */
  async nextIn(line: LineRow): Promise<LineEntry | undefined> {
    if (!hasNext(line)) return undefined;
    const stored = await this.table.get(partitionOf(line.id), lineEntryKey(line, line.first + 1));
    return stored && (JSON.parse(stored.json) as LineEntry);
  }

  /** Gives the row as stored, or undefined if its id, its key or one of its tokens is taken. */
  async insert<R extends Row>(row: R, manifest?: Manifest): Promise<R | undefined> {
    const written = await this.write(undefined, row, manifest);
    return typeof written === "string" ? undefined : written;
  }

  /**
   * Applies a transition to the current row, and again if another writer gets in first. This
   * process's transitions of one row take turns, and those that wait together share a write.
   */
  apply<K extends Kind, Event>(
    kind: K,
    id: string,
    transition: Transition<RowOf<K>, Event>,
    event: NoInfer<Event>,
    manifest?: Manifest,
  ): Promise<Applied<RowOf<K>>> {
    return new Promise((resolve, reject) => {
      const next = (row: RowOf<K>, now: number) => transition(row, event, now);
      const change: Change<RowOf<K>> = { next, manifest, resolve, reject };
      const queue = this.queues.get(rowKeyOf(kind, id));
      if (queue) queue.push(change);
      else void this.work(kind, id, [change]);
    });
  }

  /**
   * Deletes an expired row. The SDK cannot put an ETag on a delete in a transaction, but a row
   * that has come back to life has lost this due entry, and that fails the transaction too.
   */
  async remove(row: Row): Promise<boolean> {
    const partitionKey = partitionOf(row.id);
    const rowKeys = [rowKeyOf(row.kind, row.id), ...entriesOf(row).keys()];
    if (row.kind === "message" && row.records) rowKeys.push(prefixes.manifest + row.id);
    this.seen.delete(rowKeys[0]!);
    const written = await this.table.write(
      rowKeys.map((rowKey) => ["delete", { partitionKey, rowKey }]),
    );
    return typeof written !== "string";
  }

  /** Deletes an index entry that an earlier release left behind when it deleted the row. */
  async removeEntry(id: string, rowKey: string): Promise<void> {
    await this.table.write([["delete", { partitionKey: partitionOf(id), rowKey }]]);
  }

  /** When the latest sweep began. */
  async lastSweep(): Promise<number> {
    return Number((await new Bookmarks(this.table).read("began")) ?? 0);
  }

  recordSweep(time: number): Promise<void> {
    return new Bookmarks(this.table).write("began", String(time));
  }

  /** The rows that the sweep has work on, longest due first. */
  async *due(now: number, onUnreadable?: Range["onUnreadable"]): AsyncGenerator<RowName> {
    const range = { from: prefixes.due, before: prefixes.due + countUp(now + 1), onUnreadable };
    for await (const { value } of this.scan<RowName>(range)) yield value;
  }

  async *scan<T>(range: Range): AsyncGenerator<{ rowKey: string; value: T }> {
    for await (const stored of this.table.scan(range)) {
      const value = unlessUnreadable(range, stored, ({ json }) => JSON.parse(json) as T);
      if (value !== undefined) yield { rowKey: stored.rowKey, value };
    }
  }

  /** As `scan`, for a filter that may match little. With no value, a key only shows progress. */
  async *search<T>(range: Range): AsyncGenerator<{ rowKey: string; value?: T }> {
    for await (const { rowKey, json } of this.table.search(range)) {
      yield { rowKey, value: json === undefined ? undefined : (JSON.parse(json) as T) };
    }
  }

  private async work(kind: Kind, id: string, queue: Change[]): Promise<void> {
    this.queues.set(rowKeyOf(kind, id), queue);
    // Only a message's changes can share a write: a line's entries follow from one change at a time.
    let most = kind === "message" ? changesInAWrite : 1;
    while (queue.length > 0) {
      const changes = queue.slice(0, queue.some(({ manifest }) => manifest) ? 1 : most);
      try {
        const results = await this.commit(kind, id, changes);
        if (results)
          queue.splice(0, changes.length).forEach((each, at) => each.resolve(results[at]!));
        else if (changes.length > 1) most = 1;
        else queue.shift()!.reject(tooSlow());
      } catch (error) {
        // An outage that fails one change fails those behind it at once, and their callers try again.
        for (const each of queue.splice(0)) each.reject(error);
      }
    }
    this.queues.delete(rowKeyOf(kind, id));
  }

  /** Undefined if the sweep has taken a token that one of the changes needs. */
  private async commit(
    kind: Kind,
    id: string,
    changes: Change[],
  ): Promise<Applied<Row>[] | undefined> {
    const rowKey = rowKeyOf(kind, id);
    for (let conflicts = 0; conflicts < maxConflicts; conflicts++) {
      const guess = conflicts === 0 ? this.seen.get(rowKey) : undefined;
      const read = guess
        ? { row: JSON.parse(guess.json) as Row, etag: guess.etag }
        : await this.fetch(kind, id);
      if (!read) return changes.map(() => ({ changed: false }));
      let { row } = read;
      const results = changes.map(({ next }) => {
        const before = row;
        const after = next(before, Date.now());
        row = after ?? before;
        return { before, changed: after !== undefined };
      });
      if (results.some(({ changed }) => changed)) {
        const written = await this.write(read, row, changes[0]!.manifest);
        if (written === "exists") return undefined;
        if (written !== "changed") return results.map((each) => ({ ...each, row: written }));
        this.seen.delete(rowKey);
        if (conflicts > 1) await pause(Math.random() * 10 * conflicts);
      } else if (!guess) return results.map((each) => ({ ...each, row }));
    }
    throw new CoatcheckError("Unavailable", `The ledger row ${id} keeps changing. Try again.`);
  }

  private async fetch(kind: Kind, id: string): Promise<Read | undefined> {
    const readAt = Date.now();
    const stored = await this.table.get(partitionOf(id), rowKeyOf(kind, id));
    if (!stored) return undefined;
    const row = JSON.parse(stored.json) as Row;
    this.remember(stored, row.revision ?? 0, readAt);
    return { row, etag: stored.etag };
  }

  private remember({ rowKey, json, etag }: Stored, revision: number, readAt: number): void {
    if (revision < (this.seen.get(rowKey)?.revision ?? 0)) return;
    const version = { json, etag, revision, readAt };
    this.seen.delete(rowKey);
    if (json.length <= remembered.bytesEach) this.seen.set(rowKey, version);
    if (this.seen.size > remembered.rows) this.seen.delete(this.seen.keys().next().value!);
  }

  private async write<R extends Row>(
    before: Read<R> | undefined,
    given: R,
    manifest?: Manifest,
  ): Promise<R | "exists" | "changed"> {
    const previous = before?.row;
    const next =
      given.kind === "message" ? (withStages(given, this.config, Date.now()) as R) : given;
    const row = {
      ...withSubjectIndexed(next),
      revision: (previous?.revision ?? 0) + 1,
      due: dueOf(next, this.config),
    };
    const partitionKey = partitionOf(row.id);
    const rowKey = rowKeyOf(row.kind, row.id);
    const json = JSON.stringify(row);
    const entity = { ...toEntity(partitionKey, rowKey, json), ...columnsOf(row) };
    const actions: TransactionAction[] = [
      before ? ["update", entity, "Replace", { etag: before.etag }] : ["create", entity],
    ];
    if (next.kind === "line")
      actions.push(...lineEntryChanges(previous as LineRow | undefined, next));
    const old = entriesOf(previous);
    for (const [key, value] of entriesOf(row)) {
      const isPackedKey = row.kind === "keys" && key.startsWith(prefixes.key);
      const entry = toEntity(partitionKey, key, value, isPackedKey ? packedKeyVersion : undefined);
      // An earlier release that takes a row over leaves its subject's entry behind.
      if (!old.has(key) && !key.startsWith(prefixes.subject)) actions.push(["create", entry]);
      else if (old.get(key) !== value) actions.push(["upsert", entry, "Replace"]);
      old.delete(key);
    }
    for (const key of old.keys()) actions.push(["delete", { partitionKey, rowKey: key }]);
    if (manifest) {
      const entry = toEntity(partitionKey, prefixes.manifest + row.id, JSON.stringify(manifest));
      actions.push(["upsert", entry, "Replace"]);
    }

    const startedAt = Date.now();
    const written = await this.table.write(actions);
    if (typeof written === "string") return written;
    if (written.etag) this.remember({ rowKey, json, etag: written.etag }, row.revision, startedAt);
    return row;
  }
}

export function tooSlow(): CoatcheckError {
  const reason =
    "This took longer than sweep.orphanGraceSeconds, and the sweep gave it up. Try again.";
  return new CoatcheckError("Unavailable", reason);
}
