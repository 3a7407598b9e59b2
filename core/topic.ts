import { quote, RingcastError } from './errors.ts';

const NAME = /^[A-Za-z0-9_-]+(?:\.[A-Za-z0-9_-]+)*$/;
const PATTERN = /^(?:[A-Za-z0-9_-]+|\*\*?)(?:\.(?:[A-Za-z0-9_-]+|\*\*?))*$/;
const PLAIN_ID = /^(?!--)[A-Za-z0-9_-]+$/;

/** Throws `invalid_topic` unless `topic` names exactly one topic. */
export function checkTopic(topic: string, maxLength: number): void {
  if (topic.length <= maxLength && NAME.test(topic)) return;
  checkPattern(topic, maxLength);
  throw new RingcastError(
    'invalid_topic',
    `Topic ${quote(topic)} has a wildcard, which only a subscription may use`,
  );
}

/** Throws `invalid_topic` unless `pattern` is a topic name, with or without wildcards. */
export function checkPattern(pattern: string, maxLength: number): void {
  if (pattern.length <= maxLength && PATTERN.test(pattern)) return;
  throw new RingcastError('invalid_topic', `Topic ${quote(pattern)} ${describeFault(pattern, maxLength)}`);
}

function describeFault(pattern: string, maxLength: number): string {
  if (pattern.length > maxLength) return `is longer than ${maxLength} characters`;
  const stray = /[^A-Za-z0-9._*-]/u.exec(pattern);
  if (stray) return `contains ${quote(stray[0])}; allowed are letters, digits, ".", "_" and "-"`;
  if (pattern.split('.').includes('')) return 'has an empty segment';
  return 'has a wildcard that is not a whole segment ("*" or "**")';
}

export function isWildcard(pattern: string): boolean {
  return pattern.includes('*');
}

/** Whether `topic` matches `pattern`, where `*` is one segment and `**` is one or more. */
export function matchesPattern(pattern: string, topic: string): boolean {
  return matchesSegments(pattern.split('.'), topic.split('.'));
}

/** Takes one step for each segment of the pattern and of the topic, and never goes back. */
export function matchesSegments(pattern: readonly string[], topic: readonly string[]): boolean {
  const extra = topic.length - pattern.length;
  if (extra < 0) return false;
  let first = 0;
  for (; first < pattern.length && pattern[first] !== '**'; first++)
    if (pattern[first] !== '*' && pattern[first] !== topic[first]) return false;
  if (first === pattern.length) return extra === 0;
  let last = pattern.length - 1;
  for (; pattern[last] !== '**'; last--)
    if (pattern[last] !== '*' && pattern[last] !== topic[last + extra]) return false;
  return first === last || fitsBetween(pattern, first, last, topic);
}

/** The places of each segment in the latest topic that needed them, as bits. Many patterns meet one topic. */
let indexed = { topic: [] as readonly string[], places: new Map<string, bigint>() };

/**
 * Whether what stands between a pattern's first and last `**` fits, with both ends matched already. Every
 * reading advances at once: bit n of `next` says that one of them would take the topic's segment n next.
 */
function fitsBetween(
  pattern: readonly string[],
  first: number,
  last: number,
  topic: readonly string[],
): boolean {
  if (indexed.topic !== topic) {
    const places = new Map<string, bigint>();
    topic.forEach((segment, at) => places.set(segment, (places.get(segment) ?? 0n) | (1n << BigInt(at))));
    indexed = { topic, places };
  }
  let next = 1n << BigInt(first);
  for (let at = first; at < last && next !== 0n; at++) {
    const segment = pattern[at]!;
    if (segment === '**') next |= -next;
    else if (segment !== '*') next &= indexed.places.get(segment) ?? 0n;
    next <<= 1n;
  }
  return BigInt.asUintN(last + topic.length - pattern.length + 1, next) !== 0n;
}

/** The form that an id takes inside a topic name: always one segment, and never a wildcard. */
export function topicSegment(id: string): string {
  return PLAIN_ID.test(id) ? id : `--${Buffer.from(id).toString('base64url')}`;
}

/** The id that a segment stands for, or `undefined` if `topicSegment` never produces this segment. */
export function segmentId(segment: string): string | undefined {
  if (!segment.startsWith('--')) return segment;
  const id = Buffer.from(segment.slice(2), 'base64url').toString();
  return topicSegment(id) === segment ? id : undefined;
}
