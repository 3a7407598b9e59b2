import { contentOf } from '../envelope.ts';
import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import type { Run } from './delta-log.ts';
import { isBreak } from './loss.ts';
import { type StreamLog, WHOLE_STREAM } from './stream-log.ts';

const ending = new FieldReader('content');

/**
 * Whether a stream that is published one by one shows that it lost a message, now that `producer` would complete it.
 * Messages vanish unseen only where a connection's stretch ends, or with an earlier log. Anywhere else, an `index` that
 * skips and a `content` that differs are the producer's own business. After a break, one of them must show that nothing
 * is missing.
 */
export function hasLostMessage(
  log: StreamLog,
  producer: string,
  data: Buffer,
  mayLackStart: boolean,
): boolean {
  const seams = log.stretches
    .map(({ offset }, at) => (log.stretches[at - 1]?.by === 'connection' ? offset : -1))
    .filter((offset) => offset >= 0);
  if (mayLackStart && !log.hasOpening) seams.unshift(0);
  if (log.stretches.at(-1)?.by === 'connection' && producer !== log.producer) seams.push(Infinity);
  const breakAt = latestBreak(log);
  if (breakAt !== undefined) seams.push(breakAt);
  if (seams.length === 0) return false;
  seams.sort((one, other) => one - other);

  const deltas = [...log.eachDelta()];
  const skipping = typesThatSkip(deltas, seams);
  const { content } = ending.fields;
  const isUncounted = breakAt !== undefined && !countsPast(deltas, breakAt);
  if (!ending.read(data, ANY_DEPTH) || !content.isString) return isUncounted || skipping.size > 0;
  const textOf = (isMeant: (offset: number) => boolean): string => {
    const tokens = deltas.filter(({ channel, offset }) => channel.type === 'token' && isMeant(offset));
    return JSON.parse(`"${Buffer.concat(tokens.map((run) => log.deltas.text(run)))}"`) as string;
  };
  const [whole, joined] = [content.value() as string, textOf(() => true)];
  if (whole === joined) skipping.delete('token');
  return (
    (isUncounted && whole !== joined) ||
    skipping.size > 0 ||
    (joined !== '' &&
      whole.length > joined.length &&
      whole.startsWith(textOf((offset) => offset < seams[0]!)) &&
      whole.endsWith(textOf((offset) => offset >= seams.at(-1)!)))
  );
}

function latestBreak(log: StreamLog): number | undefined {
  let offset: number | undefined;
  for (const piece of log.pieces(WHOLE_STREAM))
    if (piece.type === 'stream.relay' && isBreak(contentOf(piece.build()))) offset = piece.offset;
  return offset;
}

/** Whether the deltas that have an `index` count up one by one, each type or all together, to beyond this offset. */
function countsPast(deltas: readonly Run[], breakAt: number): boolean {
  const numbered = deltas.filter(({ index }) => index >= 0);
  const latest = new Map<string, number>();
  const counts = numbered.every(({ channel, offset, index }, place) => {
    const before = latest.get(channel.type) ?? (offset < breakAt && index === 1 ? 0 : -1);
    latest.set(channel.type, index);
    return index === before + 1 || index - 1 === numbered[place - 1]?.index;
  });
  return counts && (numbered.at(-1)?.offset ?? 0) > breakAt;
}

/** The types whose `index` skips across a seam, and nowhere else. It may begin at 0 or 1, and count all types. */
function typesThatSkip(deltas: readonly Run[], seams: readonly number[]): Set<string> {
  const [atSeams, elsewhere] = [new Set<string>(), new Set<string>()];
  const latest = new Map<string, { index: number; place: number; seamsPassed: number }>();
  let seamsPassed = 0;
  for (const [place, { channel, offset, index }] of deltas.entries()) {
    while (offset >= (seams[seamsPassed] ?? Infinity)) seamsPassed++;
    if (index < 0) continue;
    const before = latest.get(channel.type);
    const skips = before ? index - before.index > place - before.place : index > place + 1;
    if (skips) (seamsPassed > (before?.seamsPassed ?? 0) ? atSeams : elsewhere).add(channel.type);
    latest.set(channel.type, { index, place, seamsPassed });
  }
  return new Set([...atSeams].filter((type) => !elsewhere.has(type)));
}
