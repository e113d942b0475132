import { deflateRawSync, inflateRawSync } from "node:zlib";
import type { TimelineEvent } from "../message/status.js";
import { fromStored, isDeliverable, storedOf, type Recipient } from "./recipient.js";
import type { MessageRow, StoredRecipient } from "./rows.js";

// One consumer's state for each record of a pack, and its stored form. See the formats' reference.

export interface RecordState {
  /** A record that has moved to a row of its own shows as completed here, and that row overrules. */
  readonly recipient: Recipient;
  /** Its own events. What happens to the whole pack is on the pack's timeline. */
  readonly timeline: readonly TimelineEvent[];
  /** How often a process ended while this record's handler was running. */
  readonly crashes?: number;
  /** Set before its handler starts, while the pack is searched for a record that kills the process. */
  readonly running?: boolean;
}

/** Texts are stored once, and named by their index. Absent numbers are 0. */
interface StoredRecords {
  version: 1;
  texts: string[];
  records: StoredRecord[];
}

interface StoredRecord {
  attempts?: number;
  replays?: number;
  retryAt?: number;
  error?: number;
  crashes?: number;
  running?: boolean;
  events?: [at: number, event: TimelineEvent["event"], detail?: number][];
}

// A stored recipient never changes, and one write asks for its records' states several times.
const parsed = new WeakMap<StoredRecipient, { progress: Uint8Array; own?: StoredRecords }>();
const listed = new WeakMap<StoredRecipient, readonly RecordState[]>();

/** Gives the state of any record. One with no state of its own fares as its whole pack does. */
export function recordStates(
  pack: MessageRow,
  stored: StoredRecipient,
): (index: number) => RecordState {
  const { progress, own } = parse(pack, stored);
  const whole = fromStored(stored);
  const { name, replays } = stored;
  return (index) => {
    const record = own?.records[index];
    const textAt = (at?: number) => (at === undefined ? undefined : own!.texts[at]);
    const timeline = (record?.events ?? []).map(([at, event, detail]) => ({
      at: new Date(at).toISOString(),
      event,
      consumer: name,
      detail: textAt(detail),
    }));
    const attempts = record ? (record.attempts ?? 0) : whole.attempts;
    const common = { name, attempts, replays, resends: 0 };
    const finishedBy = progress[index]!;
    if (finishedBy > 0) {
      const isOwn = timeline.at(-1)?.event === "completed";
      const counted = { ...common, attempts: isOwn ? attempts : finishedBy };
      return { recipient: { ...counted, state: "completed" }, timeline };
    }
    if (whole.state === "completed") return { recipient: whole, timeline };
    if (!isDeliverable(whole)) return { recipient: { ...whole, attempts }, timeline };
    // A replay of the whole pack starts each record afresh.
    if (!record || (record.replays ?? 0) !== replays) {
      const { attempts, error, retryAt } = stored;
      const shared = record ? { attempts: 0 } : { attempts, error, retryAt };
      return { recipient: fromStored({ ...common, ...shared, state: "pending" }), timeline };
    }
    const { retryAt, crashes, running } = record;
    const error = textAt(record.error);
    const recipient = fromStored({ ...common, state: "pending", retryAt, error });
    return { recipient, timeline, crashes, running };
  };
}

export function allRecordStates(pack: MessageRow, consumer: string): readonly RecordState[] {
  const stored = storedOf(pack, consumer)!;
  if (!listed.has(stored)) {
    const stateAt = recordStates(pack, stored);
    const states = Array.from({ length: pack.records! }, (_, index) => stateAt(index));
    listed.set(stored, states);
  }
  return listed.get(stored)!;
}

/** The records that have neither completed nor moved out. A lone message counts as one record. */
export function openRecords(row: MessageRow, stored: StoredRecipient): number[] {
  if (row.records === undefined) return [0];
  const progress = readProgress(stored.progress, row.records);
  return [...progress.keys()].filter((index) => progress[index] === 0);
}

/** The stored fields for these states. `progress` alone is what earlier releases read. */
export function storedRecords(
  states: readonly RecordState[],
): Required<Pick<StoredRecipient, "progress" | "records">> {
  const texts = new Map<string, number>();
  const indexOf = (text: string | undefined) => {
    if (text !== undefined && !texts.has(text)) texts.set(text, texts.size);
    return texts.get(text!);
  };
  const records = states.map(({ recipient, timeline, crashes, running }): StoredRecord => {
    const events = timeline.map(({ at, event, detail }): NonNullable<StoredRecord["events"]>[0] =>
      detail === undefined ? [Date.parse(at), event] : [Date.parse(at), event, indexOf(detail)],
    );
    return {
      attempts: recipient.attempts || undefined,
      replays: recipient.replays || undefined,
      retryAt: recipient.state === "waiting" ? recipient.until : undefined,
      error: "error" in recipient ? indexOf(recipient.error) : undefined,
      crashes,
      running,
      events: events.length > 0 ? events : undefined,
    };
  });
  const own: StoredRecords = { version: 1, texts: [...texts.keys()], records };
  const progress = Uint8Array.from(states, ({ recipient: { state, attempts } }) =>
    state === "completed" ? Math.max(1, Math.min(attempts, 255)) : 0,
  );
  return { progress: deflated(progress), records: deflated(JSON.stringify(own)) };
}

/** Makes every record that waits for a retry due now. Undefined if there is none. */
export function hurryRecords(
  pack: MessageRow,
  consumer: string,
  now: number,
): MessageRow | undefined {
  const stored = storedOf(pack, consumer)!;
  if (stored.records === undefined) return undefined;
  const before = allRecordStates(pack, consumer);
  const states = before.map((record) => {
    const { recipient } = record;
    const isLater = recipient.state === "waiting" && recipient.until! > now;
    return isLater ? { ...record, recipient: { ...recipient, until: now } } : record;
  });
  if (states.every((record, index) => record === before[index])) return undefined;
  const next = { ...stored, ...storedRecords(states) };
  return { ...pack, recipients: pack.recipients.map((each) => (each === stored ? next : each)) };
}

function parse(pack: MessageRow, stored: StoredRecipient) {
  if (!parsed.has(stored)) {
    const own = stored.records && (JSON.parse(String(inflated(stored.records))) as StoredRecords);
    const progress = readProgress(stored.progress, pack.records!);
    parsed.set(stored, { progress, own: own || undefined });
  }
  return parsed.get(stored)!;
}

/** A byte for each record: the attempt that finished it, or 0. */
function readProgress(text: string | undefined, records: number): Uint8Array {
  return text ? inflated(text) : new Uint8Array(records);
}

const deflated = (data: string | Uint8Array) => deflateRawSync(data).toString("base64");
const inflated = (text: string) => inflateRawSync(Buffer.from(text, "base64"));
