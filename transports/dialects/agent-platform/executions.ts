import { decodeTime } from 'ulid';
import type { Identity } from '../../../core/access/identity.ts';
import { shared } from '../../../core/envelope.ts';
import type { Failure } from '../../../core/errors.ts';
import { pick, RawJson } from '../../../core/json/members.ts';
import type { Tenant } from '../../../core/limits/shares.ts';
import { Table, type Tables } from '../../../core/limits/tables.ts';
import type { Message } from '../../../core/message.ts';
import { adviceIn } from '../../../core/streams/advice.ts';
import { isOpeningType } from '../../../core/streams/events.ts';
import { ulidOfRun, type RunRequest } from '../../runs/runs.ts';
import type { RunBody } from '../../runs/request-body.ts';
import { validator } from '../../schema/compile.ts';
import { BOOLEAN, LABEL, object } from '../../schema/shapes.ts';
import { fieldsOf } from '../fields.ts';
import { bytesOf, ifSmall } from '../remembering.ts';
import { idOf } from '../strangers.ts';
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

const stepFieldsOf = shared((message) =>
  fieldsOf(
    message,
    'content',
    'index',
    'call_id',
    'name',
    'arguments',
    'result',
    'error',
    'metadata',
    'usage',
    'code',
    'message',
    'details',
    'retry_after',
    'retry_after_ms',
  ),
);

type StepFields = ReturnType<typeof stepFieldsOf>;

/** Turns one stream's messages into steps. */
export class Execution {
  readonly id: string;
  agentId: unknown;
  userId: unknown;
  hasOutput = false;
  readonly #stranger: Tenant | undefined;
  readonly #toolNames: Table<unknown>;
  #startedAt: number | undefined;
  #tokens = 0;

  /** `stranger` is the user that publishes it, if that is not the reader. */
  constructor(id: string, tables: Tables, stranger?: Tenant) {
    const ulid = ulidOfRun(id);
    this.id = id;
    this.userId = stranger && idOf(stranger);
    this.#stranger = stranger;
    this.#toolNames = new Table(tables);
    this.#startedAt = ulid === undefined ? undefined : decodeTime(ulid);
  }

  nameTool(callId: unknown, name: unknown): void {
    const [key, kept] = [ifSmall(callId), ifSmall(name)];
    if (typeof key === 'string') this.#toolNames.set(key, kept, bytesOf(kept), this.#stranger);
  }

  forgetTools(): void {
    this.#toolNames.clear();
  }

  stepOf(message: Message): Step | undefined {
    const data = stepFieldsOf(message);
    this.#startedAt ??= message.timestamp;
    if (isOpeningType(message.type)) return this.#open(message.type, data);
    const step = this.#outputOf(message, data);
    this.hasOutput ||= step !== undefined;
    return step;
  }

  /** A backend that pipes its answer later opens the stream a second time, which withdraws nothing. */
  #open(type: string, { metadata }: StepFields): Step | undefined {
    const { agent_id: agentId, user_id: userId } = pick(metadata, 'agent_id', 'user_id');
    const hadOutput = this.hasOutput;
    this.agentId ??= ifSmall(agentId);
    this.userId ??= ifSmall(userId);
    this.hasOutput = false;
    this.#tokens = 0;
    this.forgetTools();
    if (type === 'stream.reset') return hadOutput ? { kind: 'reset', fields: {} } : undefined;
    return {
      kind: 'start',
      fields: { execution_id: this.id, agent_id: this.agentId, user_id: this.userId, status: 'running' },
    };
  }

  #outputOf({ type, timestamp }: Message, data: StepFields): Step | undefined {
    const { call_id: id, content } = data;
    switch (type) {
      case 'token':
        return { kind: 'token', fields: { token: content, index: data.index ?? this.#tokens++ } };
      case 'tool.call':
        this.nameTool(id, data.name);
        return {
          kind: 'tool_call',
          fields: { id, name: data.name, status: 'calling', arguments: data.arguments },
        };
      case 'tool.result': {
        const outcome = data.error
          ? { status: 'failed', error: data.error }
          : { status: 'completed', result: data.result };
        return { kind: 'tool_result', fields: { id, name: this.#toolNames.get(id as string), ...outcome } };
      }
      case 'message.complete': {
        const latency = Math.max(0, timestamp - this.#startedAt!);
        return {
          kind: 'complete',
          fields: { status: 'completed', output: content, usage: usageOf(data.usage), latency_ms: latency },
        };
      }
      case 'stream.error': {
        const { retry_after_ms: waitMs } = adviceIn({ ...data, details: undefined });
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

/** A publisher's `code` may be of any type. */
function codeOf(code: unknown): string {
  return code instanceof RawJson ? 'ERROR' : String(code).toUpperCase();
}

function usageOf(reported: unknown): object {
  const usage = pick(
    reported,
    'input_tokens',
    'prompt_tokens',
    'output_tokens',
    'completion_tokens',
    'total_tokens',
  );
  return {
    prompt_tokens: usage.input_tokens ?? usage.prompt_tokens ?? 0,
    completion_tokens: usage.output_tokens ?? usage.completion_tokens ?? 0,
    total_tokens: usage.total_tokens ?? 0,
  };
}
