import { duration, integer, optional, setting, size } from './setting.ts';

const MB = 1024 * 1024;

export const LIMIT_SETTINGS = {
  historyMaxMessages: setting(
    'HISTORY_MAX_MESSAGES',
    integer(0),
    '100',
    'Entries kept per topic. A stream is one entry.',
  ),
  historyMaxAge: setting(
    'HISTORY_MAX_AGE',
    duration(1, 365 * 86_400_000),
    '3600',
    'How long an entry is kept.',
  ),
  historyMaxBytes: setting(
    'HISTORY_MAX_BYTES',
    optional(size(1024)),
    undefined,
    "Memory for all history on a host. Default: 256MB, or an eighth of a container's limit if that is less.",
  ),
  replayMaxBytes: setting(
    'REPLAY_MAX_BYTES',
    size(1024, 256 * MB),
    '32MB',
    'Most history sent for one subscribe or page. Beyond it is a gap, or has_more.',
  ),
  idempotencyWindow: setting(
    'IDEMPOTENCY_WINDOW',
    duration(),
    '600',
    'How long an idempotency key is remembered.',
  ),
  rateLimitService: setting(
    'RATE_LIMIT_SERVICE',
    integer(0),
    '100',
    'Messages a second per service on a host. 0 turns it off.',
  ),
  rateLimitUser: setting(
    'RATE_LIMIT_USER',
    integer(0),
    '10',
    'Messages a second per user on a host, and as many presence updates. 0 turns it off.',
  ),
  maxConnectionsPerUser: setting(
    'MAX_CONNECTIONS_PER_USER',
    integer(0),
    '100',
    'WebSocket and SSE connections per user. 0 turns it off.',
  ),
  maxConnectionsPerOrg: setting(
    'MAX_CONNECTIONS_PER_ORG',
    integer(0),
    '10000',
    'The same per organization. 0 turns it off.',
  ),
  maxMessageBytes: setting('MAX_MESSAGE_BYTES', size(1, 16 * MB), '256KB', "Size of a message's data."),
  maxBatchMessages: setting('MAX_BATCH_MESSAGES', integer(1), '1000', 'Messages in one POST /v1/messages.'),
  maxBatchBytes: setting('MAX_BATCH_BYTES', size(1, 256 * MB), '8MB', 'Size of its body.'),
  maxJsonDepth: setting('MAX_JSON_DEPTH', integer(4, 900), '64', "Nesting of a message's data."),
  maxTopicLength: setting(
    'MAX_TOPIC_LENGTH',
    integer(1, 4096),
    '255',
    'Characters in a topic or a wildcard.',
  ),
  maxSubscriptions: setting('MAX_SUBSCRIPTIONS', integer(1), '1000', 'Names and wildcards per connection.'),
  maxMatchedTopics: setting(
    'MAX_MATCHED_TOPICS',
    integer(1),
    '100000',
    'Topics that one connection reads, those behind its wildcards included.',
  ),
  slowReaderBytes: setting(
    'SLOW_READER_BYTES',
    size(1024),
    '8MB',
    'What may wait for one reader before it is closed with slow_consumer.',
  ),
  slowReadersTotalBytes: setting(
    'SLOW_READERS_TOTAL_BYTES',
    optional(size(1024)),
    undefined,
    'The same for all readers on a host; the furthest behind go first. Its default is that of HISTORY_MAX_BYTES.',
  ),
  presenceMaxMembers: setting(
    'PRESENCE_MAX_MEMBERS',
    integer(0),
    '100',
    'Members past which a topic reports counts.',
  ),
  streamMaxBytes: setting(
    'STREAM_MAX_BYTES',
    size(1, 64 * MB),
    '4MB',
    "Size of one stream's text and tool calls.",
  ),
  streamMaxOpen: setting('STREAM_MAX_OPEN', integer(1), '50000', 'Open streams on a host.'),
  streamMaxOpenPerTopic: setting(
    'STREAM_MAX_OPEN_PER_TOPIC',
    integer(1),
    '100',
    'Open streams in one topic.',
  ),
  streamIdleTimeout: setting(
    'STREAM_IDLE_TIMEOUT',
    duration(),
    '120',
    "A producer's silence after which its stream fails.",
  ),
  streamMaxDuration: setting('STREAM_MAX_DURATION', duration(), '2h', 'How long a stream may stay open.'),
  streamResumeGrace: setting(
    'STREAM_RESUME_GRACE',
    duration(),
    '30',
    "How long a stream waits for its SDK's pipe to come back after a break.",
  ),
};
