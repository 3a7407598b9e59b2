import { shared } from '../../../core/envelope.ts';
import { pick, type RawJson, rawMembers } from '../../../core/json/members.ts';
import { messageId } from '../../../core/message-id.ts';
import type { Message } from '../../../core/message.ts';
import { dataOf } from '../fields.ts';
import { type Authorship, senderField, USER_EVENT } from '../strangers.ts';
import type { Step } from './executions.ts';

/** The frames of executions and of the server. */
const RESERVED_TYPE = /^(?:execution|auth)(?:_|s?$)|^(?:error|gap|pong|subscribed|unsubscribed)$/;

/** A frame, less the subscription that it goes to. */
export interface Frame {
  readonly head: { readonly type: string };
  readonly payload: object;
}

/** A backend that publishes whole frames has its own id and timestamp kept. */
export const plainFrameOf = shared((message): Frame & { payload: RawJson } => {
  const data = dataOf(message);
  const members = rawMembers(data, ['type', 'payload', 'id', 'timestamp']);
  const [type, payload] = [members.get('type'), members.get('payload')];
  const head = headOf(message.type, message);
  const isFrame = payload && type && !type.isObject && !type.isArray && type.toJSON() === message.type;
  if (!isFrame) return { head, payload: data };
  const [id = head.id, timestamp = head.timestamp] = [members.get('id'), members.get('timestamp')];
  const ownHead = { ...head, id, timestamp };
  return { head: ownHead, payload };
});

export function speaksForService(message: Message): boolean {
  if (message.type === USER_EVENT || RESERVED_TYPE.test(message.type)) return true;
  return pick(plainFrameOf(message).payload, 'execution_id').execution_id !== undefined;
}

export function stepFrameOf(
  message: Message,
  step: Step,
  { shownId, stranger }: Authorship,
  requestId: unknown,
): Frame {
  const [type, fields] = contentOf(step);
  return {
    head: headOf(type, message),
    payload: { execution_id: shownId, sender: senderField(stranger), ...fields, request_id: requestId },
  };
}

function headOf(type: string, message: Message): { type: string; id: string; timestamp: string } {
  return { type, id: messageId(message), timestamp: new Date(message.timestamp).toISOString() };
}

function contentOf({ kind, fields }: Step): [type: string, payload: object] {
  if (kind === 'tool_call' || kind === 'tool_result') return ['execution_tool', { tool_call: fields }];
  if (kind !== 'error') return [`execution_${kind}`, fields];
  return ['execution_error', { status: fields.code === 'CANCELLED' ? 'cancelled' : 'failed', error: fields }];
}
