import type { MessageRow } from "../../lifecycle/rows.js";
import { configuredName, consumerNamed, type Config } from "../../setup/config.js";
import { importsOf, sourceOf } from "../../setup/imports.js";

const filesNamed = 100;

/** What an erase cannot reach, in words, from the messages as they were before it. */
export function remainingOf(config: Config, messages: MessageRow[], unsure: string[]): string[] {
  const [inBroker, delivered] = [new Set<string>(), new Set<string>()];
  for (const { recipients, cancelledAt } of messages) {
    for (const { name, state, attempts, replays, links } of recipients) {
      const consumer = configuredName(config, name);
      if (state === "pending" || (state === "discarded" && cancelledAt)) inBroker.add(consumer);
      const hasHad = state === "completed" || attempts > 0 || replays > 0 || links !== undefined;
      if (hasHad && consumerNamed(config, name)?.handler !== "archive") delivered.add(consumer);
    }
  }
  const list = new Intl.ListFormat("en-GB");
  const sentences: string[] = [];
  if (inBroker.size > 0) {
    sentences.push(
      `Service Bus may still hold the payload or its attributes for ${list.format([...inBroker].sort())}. ` +
        "They are dropped unread when they are delivered. A handler that had begun may finish.",
    );
  }
  if (delivered.size > 0) {
    sentences.push(
      `The payload has been given to ${list.format([...delivered].sort())}. ` +
        "Erase whatever was kept there.",
    );
  }
  const originals = originalsOf(config, messages);
  if (originals.length > 0) {
    const others = originals.length > filesNamed ? [`${originals.length - filesNamed} more`] : [];
    sentences.push(
      "An import leaves the original file in its container. " +
        `Delete ${list.format([...originals.slice(0, filesNamed), ...others])}.`,
    );
  }
  if (unsure.length > 0) {
    sentences.push(
      "The archive has blobs that record only the first 200 characters of their subject, and those " +
        `match. They were kept. To delete them, erase them by id: ${unsure.slice(0, 100).join(", ")}.`,
    );
  }
  return sentences;
}

/** The blobs that these messages were imported from, unless their import deletes them. */
function originalsOf(config: Config, messages: MessageRow[]): string[] {
  const imports = importsOf(config, {}).sort((a, b) => b.prefix.length - a.prefix.length);
  const names = messages.flatMap(({ attributes: { type, source, subject = "" } }) => {
    const from = imports.find(
      (each) =>
        type === each.type && subject.startsWith(each.prefix) && source === sourceOf(each, subject),
    );
    if (from?.then !== "keep") return [];
    const place = from.fromDevices ? "the hub's upload container" : from.container;
    return `${JSON.stringify(subject)} in ${place}`;
  });
  return [...new Set(names)];
}
