import type { Identity } from './access/identity.ts';
import { ownCopy } from './bytes/byte-writer.ts';
import type { Stamp } from './message-id.ts';

export const NO_TTL = -1;
/** The sender of what the server itself publishes. */
export const SYSTEM_SENDER = '{"type":"system","id":"ringcast"}';
/** Before the name that a caller gave an agent, in a sender's id, so that it can never be a service's. */
export const AGENT_PREFIX = 'agent:';

/** What ties a message to a stream. */
export interface StreamTag {
  readonly id: string;
  /** Who is writing. Empty when the server itself ends the stream, or whoever has the right to stop it. */
  readonly producer: string;
  /** On an opening message: cancel after this long without a reader. 0 for never. */
  readonly cancelUnwatchedMs: number;
}

/** A validated message that has no place in its topic's order yet. */
export interface Draft {
  readonly topic: string;
  readonly type: string;
  /** Valid JSON on one line. */
  readonly data: Buffer;
  /** JSON text. */
  readonly sender: string;
  /** In seconds, or `NO_TTL`. */
  readonly ttl: number;
  readonly transient: boolean;
  readonly idempotencyKey: string | undefined;
  readonly stream: StreamTag | undefined;
  /**
   * Makes this a bundle: several messages that differ only in `data`, which is then all of theirs in a
   * row, with these as the ends. They share a timestamp and take consecutive offsets. Most of what a
   * message costs is the same for one or for many, so a busy publisher's messages travel this way.
   */
  readonly ends?: readonly number[] | undefined;
}

/** A draft with its place. A bundle's stamp is that of its first message. */
export interface Entry {
  readonly draft: Draft;
  readonly stamp: Stamp;
}

/** A place in a topic's order. See `inOrder` for `partial`. */
export interface Position {
  readonly epoch: string;
  readonly offset: number;
  readonly partial?: readonly [after: number, upTo: number] | undefined;
}

/** An envelope, encoded once, with the fields that routing needs. A transient one has offset 0. */
export interface Message extends Stamp, Position {
  readonly topic: string;
  readonly type: string;
  readonly streamId: string | undefined;
  readonly bytes: Buffer;
}

let lastSender = '';

/** All of a backend's streams get the one string, which so stays in the processor's cache. */
export function senderOf(identity: Identity): string {
  const sender = JSON.stringify({ type: identity.kind, id: identity.id });
  return sender === lastSender ? lastSender : (lastSender = sender);
}

/** Within a shard a producer's messages share their tag, and its strings need not be read. */
export function isSameTag(one: StreamTag, other: StreamTag | undefined): boolean {
  if (one === other) return true;
  return (
    one.producer === other?.producer &&
    one.id === other.id &&
    one.cancelUnwatchedMs === other.cancelUnwatchedMs
  );
}

export function isUser(sender: string): boolean {
  return sender.startsWith('{"type":"user"');
}

/** A draft with nothing optional in it, unless `extras` says so. */
export function draftOf(
  topic: string,
  type: string,
  data: Buffer,
  sender: string,
  extras?: Partial<Omit<Draft, 'topic' | 'type' | 'data' | 'sender'>>,
): Draft {
  return {
    topic,
    type,
    data,
    sender,
    // Field by field, since a spread calls into V8's runtime for every delta.
    ttl: extras?.ttl ?? NO_TTL,
    transient: extras?.transient ?? false,
    idempotencyKey: extras?.idempotencyKey,
    stream: extras?.stream,
    ends: extras?.ends,
  };
}

export function countOf(draft: Pick<Draft, 'ends'>): number {
  return draft.ends?.length ?? 1;
}

export function unbundle(draft: Draft): Draft[] {
  const { data, ends } = draft;
  return (
    ends?.map((end, index) => ({
      ...draft,
      data: data.subarray(ends[index - 1] ?? 0, end),
      ends: undefined,
    })) ?? [draft]
  );
}

export function jsonBytes(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value));
}

/** The same message, safe to keep for long: it no longer holds on to a slab. */
export function detached(message: Message): Message {
  return { ...message, bytes: ownCopy(message.bytes) };
}
