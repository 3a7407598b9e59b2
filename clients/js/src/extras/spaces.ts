import type { Message, Untyped } from '../protocol.ts';

export interface SpaceEntry {
  /** The `streamId` where there is one, so it stays the same when the persisted message takes over. */
  key: string;
  status: 'streaming' | 'completed' | 'failed' | 'persisted';
  text: string;
  /** The arguments' JSON so far, for tools other than `send_message`. */
  input: string;
  toolName?: string;
  runId?: string;
  entityId?: string;
  messageId?: string;
  /** The user who published it, if one did. */
  userId?: string;
}

/** A native message of the space's topic, or an event of the dialect's SSE routes. */
export type SpaceEvent = Pick<Message, 'type'> & { data?: Untyped; sender?: Message['sender'] };

function fieldsOf(event: SpaceEvent): Untyped {
  const { data } = event;
  return { ...data?.metadata, ...data?.data, ...data, ...('topic' in event ? {} : event) };
}

function changeFor(entry: SpaceEntry, type: string, fields: Untyped): Partial<SpaceEntry> | undefined {
  switch (type) {
    case 'smartSpace.message':
      return {
        status: 'persisted',
        text: fields.content ?? entry.text,
        messageId: fields.messageId ?? fields.id,
      };
    case 'stream.start':
    case 'stream.reset':
    case 'tool-call.start':
      return { status: 'streaming', text: '', input: '' };
    case 'token':
      return { text: entry.text + fields.content };
    case 'tool.input':
      return { input: entry.input + fields.content };
    case 'tool-input-delta':
      return {
        text: entry.text + (fields.textDelta ?? ''),
        input: entry.input + (fields.inputTextDelta ?? ''),
      };
    case 'message.complete':
    case 'tool-call.complete':
      return { status: 'completed' };
    case 'stream.error':
    case 'stream.cancelled':
    case 'tool-call.error':
      return { status: 'failed' };
  }
}

/**
 * A space's entries after one more event, for use as a reducer. A persisted message replaces the streaming entry
 * with its `streamId`, whichever came first. Only the newest `limit` entries are kept.
 */
export function reduceSpace(entries: SpaceEntry[], event: SpaceEvent, limit = 1000): SpaceEntry[] {
  const fields = fieldsOf(event);
  const ownId =
    event.type === 'smartSpace.message'
      ? (fields.messageId ?? fields.id ?? (event as Message).id)
      : undefined;
  const key = fields.streamId ?? fields.stream_id ?? ownId;
  const known = entries.find((entry) => entry.key === key);
  const { sender } = event;
  const userId = sender?.type === 'user' ? sender.id : undefined;
  // The server has checked the right to stop the stream that `stream_id` names.
  const isStop = event.type === 'stream.cancelled' && event.data?.stream_id === key;
  const isOthers = known !== undefined && known.userId !== userId && !isStop && sender?.type !== 'system';
  // A user changes only its own entries, and gives way to a service.
  if (isOthers && userId !== undefined) return entries;
  const blank: SpaceEntry = { key, status: 'streaming', text: '', input: '', ...(userId && { userId }) };
  const entry = known && !isOthers ? known : blank;
  const change = key !== undefined && entry.status !== 'persisted' && changeFor(entry, event.type, fields);
  if (!change) return entries;
  const {
    toolName = entry.toolName,
    runId = entry.runId,
    entityId = fields.agentEntityId ?? entry.entityId,
  } = fields;
  // A run has a stream of its own, with no tool and no text.
  if (!known && !toolName && !change.text && !change.input && change.status !== 'persisted') return entries;
  const next = { ...entry, toolName, runId, entityId, ...change };
  return known ? entries.map((other) => (other === known ? next : other)) : [...entries, next].slice(-limit);
}
