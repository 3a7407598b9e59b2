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

/** Only the latest `**` ever needs to take more, which keeps the worst case quadratic. */
export function matchesSegments(pattern: readonly string[], topic: readonly string[]): boolean {
  let patternIndex = 0;
  let topicIndex = 0;
  let retryPatternIndex = -1;
  let retryTopicIndex = 0;
  while (topicIndex < topic.length) {
    const segment = pattern[patternIndex];
    if (segment === '**') {
      retryPatternIndex = ++patternIndex;
      retryTopicIndex = ++topicIndex;
    } else if (segment === '*' || segment === topic[topicIndex]) {
      patternIndex++;
      topicIndex++;
    } else if (retryPatternIndex >= 0) {
      patternIndex = retryPatternIndex;
      topicIndex = ++retryTopicIndex;
    } else {
      return false;
    }
  }
  return patternIndex === pattern.length;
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
