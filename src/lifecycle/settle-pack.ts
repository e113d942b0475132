import { KiB } from "../message/limits.js";
import { addressee, capped, eventAt, isAbandoned, noted, sent } from "./message.js";
import { decide, type Outcome } from "./outcome.js";
import {
  commonOf,
  isDeliverable,
  isFinal,
  recipientOf,
  storedOf,
  withRecipient,
  type Address,
  type Recipient,
} from "./recipient.js";
import { allRecordStates, storedRecords, type RecordState } from "./records.js";
import type { HoldReason, MessageRow } from "./rows.js";
import { changed, detailOf } from "./settle.js";
import { awaiting, dueAt, held } from "./waiting.js";

// Writes records' outcomes into their pack's row. The pack's own recipient says only whether any
// record is left, and when a pointer is to bring the pack back.

/** For the states of all recipients together, since an entity holds 1 MiB. */
const statesBytes = 400 * KiB;
/** About how many pointers a pack spends on one retry of all its records. */
const pointersInARound = 64;

export interface PackSettlement extends Address {
  /** By index. A record that has `moved` has a row of its own from now on. */
  outcomes: ReadonlyMap<number, Outcome | "moved">;
  /** The records whose handlers are running or about to, where the run must say so first. */
  running?: ReadonlySet<number>;
  /** The last run ended with its process. This blames the records that were running. */
  crashed?: boolean;
  /** Set when the run ends: the pack's next pointer is due no sooner than this. */
  notBefore?: number;
  /** The run has ended early, because flow control held one of its records. */
  heldFor?: HoldReason;
  /** The records that the run found still waiting for an earlier stage. */
  unpassed?: ReadonlySet<number>;
  /** A blob that keeps the pack, where the row holds none. */
  copy?: string;
}

export function settlePack(
  pack: MessageRow,
  settlement: PackSettlement,
  now: number,
): MessageRow | undefined {
  const { consumer, token, outcomes, running, notBefore, heldFor, unpassed, copy } = settlement;
  const whole = recipientOf(pack, consumer);
  if (!whole || isFinal(whole) || pack.token !== token || isAbandoned(pack)) return undefined;
  const isCurrent = isDeliverable(addressee(pack, settlement));

  let states = allRecordStates(pack, consumer);
  if (settlement.crashed) states = blamed(states);
  states = states.map((record, index) => {
    const outcome = outcomes.get(index);
    const counts = outcome && (isCurrent || outcome === "moved" || outcome.kind === "completed");
    const next = counts ? settled(record, outcome, now) : record;
    return running ? { ...next, running: running.has(index) || undefined } : next;
  });

  const open = states.filter(({ recipient }) => !isFinal(recipient));
  if (open.length === 0) return sent(completed(pack, whole, states, now), now);
  let next = whole;
  const passed = states.filter(({ recipient }, at) => !isFinal(recipient) && !unpassed?.has(at));
  if (notBefore !== undefined && isCurrent && passed.length === 0) {
    next = awaiting({ ...whole, attempts: 0 });
  } else if (notBefore !== undefined && isCurrent && isDeliverable(whole)) {
    // An earlier release that gets this pointer runs every open record as this attempt, plus one.
    const attempts = Math.min(...open.map(({ recipient }) => recipient.attempts));
    const until = Math.max(notBefore, wakeTimeOf(passed, states.length));
    const waiting = {
      ...dueAt(whole, until),
      attempts,
      error: undefined,
      copy: whole.copy ?? copy,
    };
    next = heldFor
      ? held({ ...waiting, until: undefined }, { reason: heldFor, since: now })
      : waiting;
  }
  return sent(withRecipient(pack, next, storedRecords(states)), now);
}

/** Whether this consumer's states still fit in its share of the row. */
export function statesFit(pack: MessageRow, consumer: string): boolean {
  return (storedOf(pack, consumer)?.records?.length ?? 0) <= statesBytes / pack.recipients.length;
}

function settled(record: RecordState, outcome: Outcome | "moved", now: number): RecordState {
  const { recipient } = record;
  if (outcome === "moved") {
    if (isFinal(recipient)) return record;
    return { recipient: { ...commonOf(recipient), state: "completed" }, timeline: [] };
  }
  const { next, event } = decide(recipient, outcome, { ordered: false, now });
  if (!event) return record;
  const timeline = [...record.timeline, eventAt(now, event, next.name, detailOf(next, event))];
  return { recipient: next, timeline: capped(timeline) };
}

/** A record that ran beside others is only suspected. It will run alone next time. */
function blamed(states: readonly RecordState[]): RecordState[] {
  const ranAlone = states.filter(({ running }) => running).length === 1;
  return states.map((record) => {
    if (!record.running) return record;
    const { crashes = 0 } = record;
    return { ...record, running: undefined, crashes: ranAlone ? crashes + 1 : crashes || 1 };
  });
}

function completed(
  pack: MessageRow,
  whole: Recipient,
  states: readonly RecordState[],
  now: number,
): MessageRow {
  const attempts = Math.max(...states.map(({ recipient }) => recipient.attempts));
  const next = { ...commonOf(whole), attempts, state: "completed" } as const;
  const { progress, records } = storedOf(pack, whole.name)!;
  // Most packs end here with one write. Their records have no history but the pack's own.
  const alike = states.every(
    ({ recipient, timeline }) => timeline.length === 1 && recipient.attempts === attempts,
  );
  if (alike && !progress && !records) return changed(pack, next, now, "completed");
  return noted(withRecipient(pack, next, storedRecords(states)), now, "completed", whole.name);
}

/**
 * A pointer waits until a fair share of the records is due, so that an outage stays cheap. But it
 * makes no record wait more than a tenth longer than its own delay.
 */
function wakeTimeOf(open: RecordState[], records: number): number {
  const waits = open.map(({ recipient, timeline }) => {
    const until = recipient.state === "waiting" ? recipient.until! : 0;
    const failedAt = timeline.length > 0 ? Date.parse(timeline.at(-1)!.at) : until;
    return { until, latest: until + Math.floor(Math.max(0, until - failedAt) / 10) };
  });
  const latest = Math.min(...waits.map(({ latest }) => latest));
  const times = waits.map(({ until }) => until).sort((a, b) => a - b);
  return times.slice(0, Math.ceil(records / pointersInARound)).findLast((time) => time <= latest)!;
}
