import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import type { Run } from './delta-log.ts';
import type { StreamLog } from './stream-log.ts';

const ending = new FieldReader('content');

/**
 * Whether a stream that is published one by one shows that it lost a message, now that `producer` would complete it.
 * Messages vanish unseen only where a connection's stretch ends, or with an earlier log. Anywhere else, an `index` that
 * skips and a `content` that differs are the producer's own business.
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
  if (seams.length === 0) return false;

  const deltas = [...log.eachDelta()];
  const skipping = typesThatSkip(deltas, seams);
  const { content } = ending.fields;
  if (!ending.read(data, ANY_DEPTH) || !content.isString) return skipping.size > 0;
  const textOf = (isMeant: (offset: number) => boolean): string => {
    const tokens = deltas.filter(({ channel, offset }) => channel.type === 'token' && isMeant(offset));
    return JSON.parse(`"${Buffer.concat(tokens.map((run) => log.deltas.text(run)))}"`) as string;
  };
  const [whole, joined] = [content.value() as string, textOf(() => true)];
  if (whole === joined) skipping.delete('token');
  return (
    skipping.size > 0 ||
    (joined !== '' &&
      whole.length > joined.length &&
      whole.startsWith(textOf((offset) => offset < seams[0]!)) &&
      whole.endsWith(textOf((offset) => offset >= seams.at(-1)!)))
  );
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
