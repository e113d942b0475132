import type { TimelineEvent } from "../message/status.js";
import { fromStored, isDeliverable } from "./recipient.js";
import { allRecordStates, type RecordState } from "./records.js";
import type { MessageRow, StoredRecipient } from "./rows.js";

/** What in one row has failed for a consumer, and will be tried again. */
export interface Retries {
  /** How many messages: more than one only in a pack. */
  count: number;
  /** The latest of their failed attempts, and in a pack its record. */
  failedAt: number;
  error: string;
  index: number;
}

export function retriesOf(row: MessageRow, stored: StoredRecipient): Retries | undefined {
  if (stored.state !== "pending" || (stored.error ?? stored.records) === undefined)
    return undefined;
  const states: readonly RecordState[] =
    row.records === undefined
      ? [{ recipient: fromStored(stored), timeline: [] }]
      : allRecordStates(row, stored.name);
  const retriedAt = (timeline: readonly TimelineEvent[]) =>
    timeline.findLast(({ event, consumer }) => event === "retried" && consumer === stored.name)?.at;
  const shared = retriedAt(row.timeline);

  let latest: Omit<Retries, "count"> | undefined;
  let count = 0;
  for (const [index, { recipient, timeline }] of states.entries()) {
    if (!isDeliverable(recipient) || recipient.error === undefined) continue;
    count++;
    const at = retriedAt(timeline) ?? shared;
    const failedAt = at ? Date.parse(at) : row.openedAt;
    if (failedAt >= (latest?.failedAt ?? 0)) latest = { failedAt, error: recipient.error, index };
  }
  return latest && { ...latest, count };
}
