import { quote } from '../../core/errors.ts';
import { checkTopic, topicSegment } from '../../core/topic.ts';
import type { Folding } from './folding.ts';

const CAPTURE = /\{(\w+)\}/g;
const MAX_CHANNEL_LENGTH = 1024;

/** A Redis channel pattern and its topic, as in `smartspace:{id}` and `space.{id}`. Plain data. */
export interface Mapping {
  readonly channel: string;
  readonly topic: string;
  /** Message types that are delivered and not kept. */
  readonly transient?: readonly string[];
  /** Message types that are not taken in at all. */
  readonly withheld?: readonly string[];
  readonly folding?: Folding;
}

/** Reads `channel=topic`. */
export function parseMapping(text: string): Mapping {
  const [, channel, topic] = /^(\S+?)\s*=\s*([^\s=]+)$/.exec(text) ?? [];
  if (channel === undefined || topic === undefined)
    throw new Error(
      `expected a dialect's name or a pair such as "orders:{id}=user.{id}.orders", not ${quote(text)}`,
    );
  const names = capturesOf(channel);
  if (channel.includes('*')) throw new Error(`in ${quote(channel)}, write a capture such as {id} for "*"`);
  if (new Set(names).size < names.length || /\}[^:]*\{/.test(channel))
    throw new Error(`the captures of ${quote(channel)} need different names, and a ":" between them`);
  const segments = topic
    .split('.')
    .map((segment) => (names.includes(segment.slice(1, -1)) ? segment.replace(CAPTURE, 'id') : segment));
  if (segments.some((segment) => /[{}]/.test(segment)))
    throw new Error(`a capture in ${quote(topic)} must be a whole segment that ${quote(channel)} has too`);
  checkTopic(segments.join('.'), Infinity);
  return { channel, topic };
}

/** What to give PSUBSCRIBE. It matches more than the pattern does, since `*` also takes a colon. */
export function globOf({ channel }: Mapping): string {
  return channel.replace(/[?[\]\\]/g, '\\$&').replace(CAPTURE, '*');
}

/** Returns a function from a channel's name to its topic. An id never holds a colon, and is always one segment. */
export function translatorOf({ channel, topic }: Mapping): (name: string) => string | undefined {
  const names = capturesOf(channel);
  const literals = channel.split(/\{\w+\}/).map((part) => part.replace(/[^\w]/g, '\\$&'));
  const pattern = new RegExp(`^${literals.join('([^:]+)')}$`);
  return (name) => {
    const ids = name.length > MAX_CHANNEL_LENGTH ? null : pattern.exec(name);
    if (ids === null) return undefined;
    return topic.replace(CAPTURE, (_, capture: string) => topicSegment(ids[names.indexOf(capture) + 1]!));
  };
}

function capturesOf(channel: string): string[] {
  return [...channel.matchAll(CAPTURE)].map(([, name]) => name!);
}
