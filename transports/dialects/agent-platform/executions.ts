import { decodeTime } from 'ulid';
import type { Identity } from '../../../core/access/identity.ts';
import { isRecord } from '../../../core/access/shape.ts';
import type { Failure } from '../../../core/errors.ts';
import type { Message } from '../../../core/message.ts';
import { adviceIn } from '../../../core/streams/advice.ts';
import { ulidOfRun, type RunRequest } from '../../runs/runs.ts';
import type { RunBody } from '../../runs/request-body.ts';
import { validator } from '../../schema/compile.ts';
import { BOOLEAN, LABEL, object } from '../../schema/shapes.ts';
import { fieldsOf, ifSmall } from '../dialect-view.ts';
import { executionTopic } from './topics.ts';

const checkExecute = validator<{ agent_id: string; session_id?: string; stream?: boolean }>(
  object({ agent_id: LABEL, session_id: LABEL, stream: BOOLEAN }, ['agent_id']),
);

/** One step of an execution. The WebSocket and the SSE route each have their own name and wrapping for it. */
export interface Step {
  readonly kind: 'start' | 'token' | 'tool_call' | 'tool_result' | 'reset' | 'complete' | 'error';
  readonly fields: Record<string, unknown>;
}

export function runRequestOf(identity: Identity, ulid: string, { fields, inputJson }: RunBody): RunRequest {
  const { agent_id: agentId, session_id: sessionId } = checkExecute(fields);
  const topic = executionTopic(identity, agentId);
  return {
    id: `exec_${ulid}`,
    kind: 'execution',
    topic,
    agentId,
    inputJson,
    contextJson: JSON.stringify({ session_id: sessionId }),
  };
}

/** A refusal as the dialect spells it. */
export function errorOf({ code, message, retry_after_ms: waitMs }: Failure): {
  code: string;
  message: string;
  retry_after?: number;
} {
  return {
    code: code.toUpperCase(),
    message,
    ...(waitMs !== undefined && { retry_after: Math.ceil(waitMs / 1000) }),
  };
}

/** Turns one stream's messages into steps. */
export class Execution {
  readonly id: string;
  agentId: unknown;
  userId: unknown;
  readonly toolNames = new Map<unknown, unknown>();
  hasOutput = false;
  #startedAt: number | undefined;
  #tokens = 0;

  constructor(id: string) {
    const ulid = ulidOfRun(id);
    this.id = id;
    this.#startedAt = ulid === undefined ? undefined : decodeTime(ulid);
  }

  stepOf(message: Message): Step | undefined {
    const data = fieldsOf(message);
    this.#startedAt ??= message.timestamp;
    if (message.type === 'stream.start' || message.type === 'stream.reset')
      return this.#open(message.type, data);
    const step = this.#outputOf(message, data);
    this.hasOutput ||= step !== undefined;
    return step;
  }

  /** A backend that pipes its answer later opens the stream a second time, which withdraws nothing. */
  #open(type: string, { metadata }: Record<string, unknown>): Step | undefined {
    const { agent_id: agentId, user_id: userId } = isRecord(metadata) ? metadata : {};
    const hadOutput = this.hasOutput;
    this.agentId ??= ifSmall(agentId);
    this.userId ??= ifSmall(userId);
    this.hasOutput = false;
    this.#tokens = 0;
    if (type === 'stream.reset') return hadOutput ? { kind: 'reset', fields: {} } : undefined;
    return {
      kind: 'start',
      fields: { execution_id: this.id, agent_id: this.agentId, user_id: this.userId, status: 'running' },
    };
  }

  #outputOf({ type, timestamp }: Message, data: Record<string, unknown>): Step | undefined {
    const { call_id: id, content } = data;
    switch (type) {
      case 'token':
        return { kind: 'token', fields: { token: content, index: data.index ?? this.#tokens++ } };
      case 'tool.call':
        this.toolNames.set(ifSmall(id), ifSmall(data.name));
        return {
          kind: 'tool_call',
          fields: { id, name: data.name, status: 'calling', arguments: data.arguments },
        };
      case 'tool.result': {
        const outcome = data.error
          ? { status: 'failed', error: data.error }
          : { status: 'completed', result: data.result };
        return { kind: 'tool_result', fields: { id, name: this.toolNames.get(id), ...outcome } };
      }
      case 'message.complete': {
        const latency = Math.max(0, timestamp - this.#startedAt!);
        return {
          kind: 'complete',
          fields: { status: 'completed', output: content, usage: usageOf(data.usage), latency_ms: latency },
        };
      }
      case 'stream.error': {
        const { retry_after_ms: waitMs } = adviceIn(data);
        const wait = waitMs !== undefined && { retry_after: Math.ceil(waitMs / 1000) };
        const code = codeOf(data.code);
        return { kind: 'error', fields: { code, message: data.message, details: data.details, ...wait } };
      }
      case 'stream.cancelled':
        return { kind: 'error', fields: { code: 'CANCELLED', message: 'The execution was cancelled' } };
      default:
        return undefined;
    }
  }
}

/** A publisher's `code` may be of any type, even one that cannot be made a string. */
function codeOf(code: unknown): string {
  return typeof code === 'object' && code !== null ? 'ERROR' : String(code).toUpperCase();
}

function usageOf(reported: unknown): object {
  const usage = isRecord(reported) ? reported : {};
  return {
    prompt_tokens: usage.input_tokens ?? usage.prompt_tokens ?? 0,
    completion_tokens: usage.output_tokens ?? usage.completion_tokens ?? 0,
    total_tokens: usage.total_tokens ?? 0,
  };
}
