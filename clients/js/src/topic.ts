import { RingcastError } from './error.ts';

/** The one topic segment that stands for an id such as `auth0|123`. */
export function topicSegment(id: string): string {
  if (/^(?!--)[\w-]+$/.test(id)) return id;
  const base64 = btoa(String.fromCharCode(...new TextEncoder().encode(id)));
  return '--' + base64.replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
}

/** Takes time in proportion to the product of the lengths, however many `**` the pattern has. */
export function matchesTopic(pattern: string, topic: string): boolean {
  if (!pattern.includes('*')) return pattern === topic;
  const segments = topic.split('.');
  // covered[n]: the pattern so far can stand for the first n segments.
  let covered = [true];
  for (const part of pattern.split('.')) {
    const next = [false];
    segments.forEach((segment, n) => {
      next.push(part === '**' ? covered[n] || next[n]! : covered[n]! && (part === '*' || part === segment));
    });
    covered = next;
  }
  return !!covered[segments.length];
}

export function topicPath(topic: string): string {
  return `/v1/topics/${pathSegment(topic)}`;
}

/** URL parsers drop `.` and `..`, escaped or not, which would send the call to another route. */
export function pathSegment(name: string): string {
  if (/^\.{0,2}$/.test(name)) throw new RingcastError('invalid_request', `"${name}" is not a valid name`);
  return encodeURIComponent(name);
}
