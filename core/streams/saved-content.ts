import type { ByteReader } from '../bytes/byte-reader.ts';
import type { ByteWriter } from '../bytes/byte-writer.ts';
import type { Content } from '../envelope.ts';

/** A stream's message as it is saved, whatever its type. */
export function saveContent(out: ByteWriter, { type, sender, ttl, data }: Omit<Content, 'topic'>): void {
  out.reserve(24 + (type.length + sender.length) * 3 + data.length);
  out.text(type);
  out.text(sender);
  out.varint(ttl + 1);
  out.block(data);
}

export function loadContent(input: ByteReader, topic: string): Content {
  return { topic, type: input.text(), sender: input.text(), ttl: input.varint() - 1, data: input.block() };
}
