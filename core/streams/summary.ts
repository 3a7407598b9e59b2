import { contentOf } from '../envelope.ts';
import { ANY_DEPTH, FieldReader } from '../json/field-reader.ts';
import type { Message, Position } from '../message.ts';
import { isOpeningType, statusAfter, type StreamStatus } from './events.ts';
import { type FoldedPart, PartList } from './part-list.ts';

const reader = new FieldReader(
  'arguments',
  'result',
  'error',
  'usage',
  'finish_reason',
  'details',
  'code',
  'message',
  'reason',
);
type Name = keyof typeof reader.fields;

/** Members as JSON text with the producer's own spellings, so that numbers keep every digit. */
type Spelled = Partial<Record<Name, string>>;

/** A stream's messages folded into one JSON object: what a reader would have assembled by `position`. */
export function summarize(streamId: string, messages: readonly Message[], position: Position): string {
  const list = new PartList();
  const spellings = new Map<FoldedPart, Spelled>();
  const called = new Set<FoldedPart>();
  let status: StreamStatus = 'streaming';
  let ending: Spelled = {};
  for (const message of messages) {
    const { type } = message;
    const { data } = contentOf(message);
    status = statusAfter(type);
    if (isOpeningType(type)) continue;
    const part = list.add(type, JSON.parse(data.toString()) as Record<string, unknown>);
    if (part && type === 'tool.call') called.add(part);
    if (part && (type === 'tool.call' || type === 'tool.result'))
      spellings.set(part, { ...spellings.get(part), ...spelled(data, 'arguments', 'result', 'error') });
    if (status !== 'streaming')
      ending = spelled(data, 'usage', 'finish_reason', 'details', 'code', 'message', 'reason');
  }
  const { parts, content, step } = list;
  const calls = parts
    .filter((part) => called.has(part))
    .map((part) => objectOf({ call_id: part.id, name: part.name }, spellings.get(part)));
  const { epoch, offset } = position;
  const reasoning = parts.map((part) => (part.type === 'reasoning' ? (part.text as string) : '')).join('');
  return objectOf(
    { stream_id: streamId, status, epoch, offset, content, reasoning, step: step || undefined },
    {
      tool_calls: `[${calls.join(',')}]`,
      parts: `[${parts.map((part) => objectOf(part, spellings.get(part))).join(',')}]`,
      usage: 'null',
      ...ending,
    },
  );
}

function spelled(data: Buffer, ...names: Name[]): Spelled {
  reader.read(data, ANY_DEPTH);
  const present = names.filter((name) => reader.fields[name].present);
  return Object.fromEntries(present.map((name) => [name, reader.fields[name].raw().toString()]));
}

/** `values` is not empty. `texts` are JSON already, and win over it. */
function objectOf(values: object, texts: Record<string, string> = {}): string {
  const others = Object.entries(values).filter(([name]) => !Object.hasOwn(texts, name));
  const members = Object.entries(texts).map(([name, text]) => `,"${name}":${text}`);
  return `${JSON.stringify(Object.fromEntries(others)).slice(0, -1)}${members.join('')}}`;
}
