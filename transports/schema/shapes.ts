import { LABEL_PATTERN, type Schema } from './compile.ts';

/** The protocol's JSON Schemas. They validate input, write control frames and replies, and make `/openapi.json`. */

export const STRING = { type: 'string' } as const;
export const INTEGER = { type: 'integer' } as const;
export const BOOLEAN = { type: 'boolean' } as const;
export const ANY_OBJECT = { type: 'object', additionalProperties: true } as const;
export const COUNT = { type: 'integer', minimum: 0, maximum: Number.MAX_SAFE_INTEGER } as const;
export const TIME = { type: 'number', minimum: 0, description: 'Unix time in milliseconds' } as const;
/** Text of a client's that may end up in a header, a key or a log. */
export const LABEL = {
  type: 'string',
  minLength: 1,
  maxLength: 256,
  pattern: LABEL_PATTERN,
} as const;

export function object(
  properties: Record<string, Schema>,
  required: string[] = [],
): Schema & { properties: Record<string, Schema> } {
  return { type: 'object', properties, ...(required.length > 0 && { required }) };
}

export function array(items: Schema): Schema {
  return { type: 'array', items };
}

export const FAILURE = object({ code: STRING, message: STRING, retry_after_ms: INTEGER }, [
  'code',
  'message',
]);

export const POSITION = object(
  {
    epoch: { type: 'string', maxLength: 64 },
    offset: COUNT,
    partial: { ...array(COUNT), minItems: 2, maxItems: 2 },
  },
  ['epoch', 'offset'],
);

export const RECEIPT = object({ id: STRING, timestamp: INTEGER, epoch: STRING, offset: INTEGER }, [
  'id',
  'timestamp',
]);

export const ENVELOPE = object(
  {
    ...RECEIPT.properties,
    topic: STRING,
    type: STRING,
    data: {},
    sender: object({ type: STRING, id: STRING }),
    ttl: INTEGER,
  },
  ['id', 'topic', 'type', 'data', 'timestamp'],
);

export const MEMBER = object({
  topic: { ...STRING, description: 'Only in the answer for a wildcard' },
  client_id: STRING,
  user_id: STRING,
  name: STRING,
  avatar_url: STRING,
  status: STRING,
  metadata: ANY_OBJECT,
  joined_at: INTEGER,
  last_seen: INTEGER,
});

export const PRESENCE = object({ topic: STRING, members: array(MEMBER), count: INTEGER });

export const PUBLISH_OPTIONS = {
  ttl: { type: 'integer', minimum: 0, maximum: 2 ** 31 - 1, description: 'Seconds to stay in history' },
  transient: BOOLEAN,
  idempotency_key: LABEL,
} as const;

export const TOPIC_LIST = { ...array(STRING), minItems: 1 };

export const FILTER = {
  ...object({
    types: { ...array(LABEL), minItems: 1, maxItems: 64 },
    data: {
      type: 'object',
      maxProperties: 16,
      propertyNames: { maxLength: 256 },
      additionalProperties: { type: ['string', 'number', 'boolean', 'null'], maxLength: 1024 },
    },
  }),
  additionalProperties: false,
};

export const SUBSCRIBE = object(
  {
    topics: TOPIC_LIST,
    since: TIME,
    resume: { type: 'object', additionalProperties: POSITION },
    resume_since: TIME,
    presence: BOOLEAN,
    filter: FILTER,
    throttle_ms: { type: 'integer', minimum: 0, maximum: 60_000 },
  },
  ['topics'],
);

export const SUBSCRIBED = object({
  topics: array(STRING),
  gaps: array(STRING),
  positions: { type: 'object', additionalProperties: object({ epoch: STRING, offset: INTEGER }) },
  watermark: INTEGER,
  client_id: STRING,
});
