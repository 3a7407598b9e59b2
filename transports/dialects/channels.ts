import type { Mapping } from '../ingress/mapping.ts';
import type { DialectName } from './names.ts';

const TOOLS_ONLY = {
  transient: ['agent.active', 'agent.inactive'],
  withheld: [
    'text-start',
    'text-delta',
    'text-end',
    'reasoning-start',
    'reasoning-delta',
    'reasoning-end',
    'token',
    'reasoning',
  ],
  folding: {
    idPaths: ['streamId', 'data.streamId'],
    scopePath: 'runId',
    textPaths: ['data.textDelta', 'textDelta'],
    inputPaths: ['data.inputTextDelta', 'inputTextDelta'],
    roles: {
      'tool-call.start': 'start',
      'tool-input-delta': 'delta',
      'tool-call.complete': 'end',
      'tool-call.error': 'failure',
    },
    lossType: 'tool-call.error',
  },
} as const;

const CHUNKS = {
  idPaths: ['result.streamId'],
  scopePath: 'jobId',
  textPaths: ['result.text'],
  donePath: 'result.done',
  roles: { ai_chat_chunk: 'delta' },
  lossType: 'generation_failed',
} as const;

/** The Redis channels that each dialect's own backends publish to. */
export const DIALECT_CHANNELS: Readonly<Record<DialectName, readonly Mapping[]>> = {
  'event-bus': [
    { channel: 'user:{id}:events', topic: 'user.{id}.events' },
    { channel: 'user:{id}:events:{channel}', topic: 'user.{id}.events.{channel}' },
  ],
  'agent-platform': ['executions', 'agents', 'notifications', 'billing'].map((name) => ({
    channel: `${name}:{org}`,
    topic: `org.{org}.${name}`,
  })),
  spaces: [
    { channel: 'smartspace:{id}', topic: 'space.{id}', ...TOOLS_ONLY },
    { channel: 'entity:{id}', topic: 'user.{id}.entity', ...TOOLS_ONLY },
    { channel: 'run:{id}', topic: 'run.{id}', ...TOOLS_ONLY },
  ],
  'event-channels': [
    { channel: 'user:{id}', topic: 'user.{id}.channel', folding: CHUNKS },
    {
      channel: 'channel:{id}',
      topic: 'room.{id}',
      transient: ['typing', 'presence'],
      folding: { ...CHUNKS, lossType: 'ai_chat_failed' },
    },
  ],
};
