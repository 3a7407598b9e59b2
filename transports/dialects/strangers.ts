import { encodeMessage, senderIn, shared } from '../../core/envelope.ts';
import { jsonText, RawJson } from '../../core/json/members.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
import { type Message, NO_TTL, SYSTEM_SENDER } from '../../core/message.ts';
import { isOpeningType } from '../../core/streams/events.ts';
import { topicSegment } from '../../core/topic.ts';
import { dataOf } from './fields.ts';

// A dialect's events name no sender, and its clients know an answer by its id alone, in whichever topic.
// So what a stranger publishes, which is any user but the reader, must not look like a part of one.

export const USER_EVENT = 'user_event';

export function strangerOf(message: Message, reader: Tenant): Tenant | undefined {
  const sender = senderIn(message);
  return isUser(sender) && sender !== reader ? sender : undefined;
}

/** A sender as a field of an event. */
export function senderField(sender: Tenant | undefined): RawJson | undefined {
  return sender === undefined ? undefined : new RawJson(Buffer.from(sender));
}

/** The message inside one of a type that no client takes for the server's or a service's word. */
export const asUserEvent = shared((message): Message => {
  const sender = senderIn(message);
  const data = jsonText({ sender: senderField(sender), event: message.type, published: dataOf(message) });
  return encodeMessage(
    { topic: message.topic, type: USER_EVENT, data: Buffer.from(data), sender, ttl: NO_TTL },
    message,
  );
});

/** Whose a stream is, as a reader is shown it. */
export interface Authorship {
  /** A stranger's stream has an id that no other sender's can have. */
  readonly shownId: string;
  readonly stranger: Tenant | undefined;
}

/** Whether others than a stream's author may have sent this: whoever may stop it, or the server. */
export function isIntervention(message: Message): boolean {
  return message.type === 'stream.cancelled' || senderIn(message) === SYSTEM_SENDER;
}

/** `known` is the result for the stream's last message, and is returned if it still holds. */
export function authorshipOf(message: Message, reader: Tenant, known: Authorship | undefined): Authorship {
  const streamId = message.streamId!;
  const isSettled = known?.shownId === streamId && !isOpeningType(message.type);
  if (known && (isSettled || isIntervention(message))) return known;
  const stranger = strangerOf(message, reader);
  if (known?.stranger !== undefined && known.stranger === stranger) return known;
  // The server ends a stranger's streams too, so it speaks for nobody in one whose start is unknown.
  if (stranger === undefined && senderIn(message) !== SYSTEM_SENDER) return { shownId: streamId, stranger };
  return { shownId: `user:${stranger ? topicSegment(idOf(stranger)) : ''}:${streamId}`, stranger };
}

export function idOf(sender: Tenant): string {
  return (JSON.parse(sender) as { id: string }).id;
}
