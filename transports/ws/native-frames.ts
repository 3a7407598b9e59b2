import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import { Framing } from '../../actors/connection/framing.ts';
import type { Subscribed } from '../../actors/connection/subscriptions.ts';
import { type Wrapper, writeEnvelopes } from '../../core/envelope.ts';
import { CLOSE_OBJECT } from '../../core/json/scanner.ts';
import type { PresenceSnapshot } from '../../core/presence.ts';
import { type Schema, serializer, validator } from '../schema/compile.ts';
import { array, FAILURE, INTEGER, LABEL, object, RECEIPT, STRING, TOPIC_LIST } from '../schema/shapes.ts';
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
  return (fields, ref) => withRef(write({ ...fields, type }), ref);
}

function withRef(json: string, ref: string | undefined): string {
  return ref === undefined ? json : `${json.slice(0, -1)},"ref":${ref}}`;
}

// Every connection gets the next three. They have nothing to leave out, and V8 writes them faster than a schema does.

function authOk({ id, identity }: ConnectionActor, ref: string | undefined): string {
  const expiresAt = Number.isFinite(identity.expiresAtMs) ? identity.expiresAtMs : undefined;
  const fields = { type: 'auth.ok', client_id: id, user_id: identity.id, expires_at: expiresAt };
  return withRef(JSON.stringify(fields), ref);
}

/** Without its `history`. `positions` never becomes an object, which would take a hidden class for each topic. */
function subscribed({ topics, gaps, positions, watermark }: Subscribed, ref: string | undefined): string {
  let places = '';
  for (const [topic, { epoch, offset }] of positions)
    places += `${places && ','}${JSON.stringify(topic)}:${JSON.stringify({ epoch, offset })}`;
  const json = JSON.stringify({ type: 'subscribed', topics, gaps, watermark });
  return withRef(`${json.slice(0, -1)},"positions":{${places}}}`, ref);
}

function presenceSnapshot({ topic, members, count }: PresenceSnapshot): string {
  return JSON.stringify({ type: 'presence.snapshot', topic, members, count });
}

const STREAM = { topic: STRING, stream_id: STRING };

export const SERVER_FRAMES = {
  authOk,
  authError: frame('auth.error', FAILURE.properties),
  authExpiring: frame('auth.expiring', { expires_at: INTEGER }),
  subscribed,
  history: frame('history'),
  unsubscribed: frame('unsubscribed', { topics: array(STRING), ...FAILURE.properties }),
  published: frame('published', RECEIPT.properties),
  presenceSnapshot,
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
