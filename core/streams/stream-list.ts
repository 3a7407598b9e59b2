import type { Position } from '../message.ts';
import { type StreamLog, WHOLE_STREAM } from './stream-log.ts';
import { summarize } from './summary.ts';

export interface StreamPage {
  limit: number;
  /** The id of the last stream of the page before. */
  before: string | undefined;
}

/** A page ends with the stream that takes it past this, which bounds the work of one request. */
const PAGE_BYTES = 256 * 1024;

/** `{streams, has_more}` as JSON text, newest first. `oldestFirst` is in the order that the streams began. */
export function listStreams(oldestFirst: readonly StreamLog[], page: StreamPage, position: Position): string {
  let left =
    page.before === undefined ? oldestFirst.length : oldestFirst.findIndex(({ id }) => id === page.before);
  const snapshots: string[] = [];
  for (let bytes = 0; left > 0 && snapshots.length < page.limit && bytes < PAGE_BYTES;) {
    const stream = oldestFirst[--left]!;
    const messages = [...stream.pieces(WHOLE_STREAM)].map((piece) => piece.build());
    snapshots.push(
      `${summarize(stream.id, messages, position).slice(0, -1)},"timestamp":${stream.lastTimestamp}}`,
    );
    bytes += stream.contentBytes;
  }
  return `{"streams":[${snapshots.join(',')}],"has_more":${left > 0}}`;
}
