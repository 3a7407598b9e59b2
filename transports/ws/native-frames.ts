import { Framing } from '../../actors/connection/framing.ts';
import { type Wrapper, writeEnvelopes } from '../../core/envelope.ts';
import { CLOSE_OBJECT } from '../../core/json/scanner.ts';
import { type Schema, serializer, validator } from '../schema/compile.ts';
import {
  array,
  FAILURE,
  INTEGER,
  LABEL,
  object,
  PRESENCE,
  RECEIPT,
  STRING,
  SUBSCRIBED,
  TOPIC_LIST,
} from '../schema/shapes.ts';
import { beginFrame, OPCODE } from './frame-writer.ts';

/** Takes the place of an envelope's `{"`, which turns its `type` into `message_type`. */
const MESSAGE_PREFIX = Buffer.from('{"type":"message","message_');

/** An envelope is never under 126 bytes, and one within this size is sure to have a 16-bit length. */
const MAX_IN_PLACE_BYTES = 32 * 1024;
const MEDIUM_HEADER = Buffer.from([0x80 | OPCODE.text, 126, 0, 0]);

const MEDIUM_FRAME: Wrapper = {
  opening: Buffer.concat([MEDIUM_HEADER, MESSAGE_PREFIX]),
  close(out, start) {
    out.byte(CLOSE_OBJECT);
    const length = out.end - start - MEDIUM_HEADER.length;
    out.buffer[start + 2] = length >> 8;
    out.buffer[start + 3] = length;
  },
};

export const MESSAGE_FRAMING = new Framing(
  ({ bytes }, out) => {
    beginFrame(out, OPCODE.text, MESSAGE_PREFIX.length + bytes.length - 2);
    out.bytes(MESSAGE_PREFIX);
    out.range(bytes, 2, bytes.length);
  },
  ({ draft, stamp }, out) => {
    if (draft.data.length + draft.sender.length * 3 > MAX_IN_PLACE_BYTES) return false;
    writeEnvelopes(out, draft, stamp, MEDIUM_FRAME);
    return true;
  },
);

/** Returns a writer of one kind of control frame. `ref` is the client's own JSON text. */
function frame(
  type: string,
  properties: Record<string, Schema> = {},
): (fields: object, ref?: string) => string {
  const write = serializer(object({ type: { const: type }, ...properties }, ['type']));
  return (fields, ref) => {
    const json = write({ ...fields, type });
    return ref === undefined ? json : `${json.slice(0, -1)},"ref":${ref}}`;
  };
}

const STREAM = { topic: STRING, stream_id: STRING };

export const SERVER_FRAMES = {
  authOk: frame('auth.ok', { client_id: STRING, user_id: STRING, expires_at: INTEGER }),
  authError: frame('auth.error', FAILURE.properties),
  authExpiring: frame('auth.expiring', { expires_at: INTEGER }),
  subscribed: frame('subscribed', SUBSCRIBED.properties),
  history: frame('history'),
  unsubscribed: frame('unsubscribed', { topics: array(STRING), ...FAILURE.properties }),
  published: frame('published', RECEIPT.properties),
  presenceSnapshot: frame('presence.snapshot', PRESENCE.properties),
  presenceUpdated: frame('presence.updated'),
  cancelled: frame('cancelled', { ...STREAM, status: STRING }),
  streamCancelled: frame('stream.cancelled', { ...STREAM, reason: STRING }),
  streamSuperseded: frame('stream.superseded', STREAM),
  gap: frame('gap', { topic: STRING }),
  pong: frame('pong', { id: { type: ['string', 'number'] }, watermark: INTEGER }),
  error: frame('error', FAILURE.properties),
};

export const CLIENT_FRAMES = {
  /** What a WebSocket has beyond the options that SSE shares. */
  subscribe: validator<{ paged?: boolean | null }>(object({ paged: { type: ['boolean', 'null'] } })),
  unsubscribe: validator<{ topics: string[] }>(object({ topics: TOPIC_LIST }, ['topics'])),
  presenceUpdate: validator<{ data: unknown; topic?: string | null }>(
    object({ data: {}, topic: { type: ['string', 'null'] } }, ['data']),
  ),
  cancel: validator<{ topic: string; stream_id: string; reason?: string }>(
    object({ ...STREAM, reason: LABEL }, ['topic', 'stream_id']),
  ),
};
