import type { Steps } from '../../../actors/connection/outbox.ts';
import type { Subscribed, SubscribeRequest } from '../../../actors/connection/subscriptions.ts';
import { senderIn, shared } from '../../../core/envelope.ts';
import type { Failure } from '../../../core/errors.ts';
import { joinMembers, jsonText, pick, type RawJson, rawMembers } from '../../../core/json/members.ts';
import { isUser, type Message } from '../../../core/message.ts';
import { segmentId } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { EventStream } from '../../sse/event-stream.ts';
import { type DialectEvent, DialectView } from '../dialect-view.ts';
import { dataOf, fieldsOf } from '../fields.ts';
import { asUserEvent, senderField, strangerOf, USER_EVENT, idOf } from '../strangers.ts';
import { agentOfSender, parseRunId, SEND_MESSAGE, TOOL_FAILED } from './ids.ts';

/** The events of runs, of agents and of the server. */
const RESERVED_TYPE = /^(?:(?:run|agent|stream)\.|tool-)/;
/** The fields by which a client takes an event for a part of a run. */
const RUN_FIELDS = ['runId', 'streamId', 'stream_id', 'agentEntityId'];

export interface SpaceEvent extends DialectEvent {
  readonly topic: string;
  readonly runId: unknown;
  readonly agentEntityId: unknown;
}

/** The unnamed events of a space, an entity or a run. */
export class SpacesView extends DialectView {
  readonly #wants: (event: SpaceEvent) => boolean;

  constructor(
    exchange: Exchange,
    request: SubscribeRequest,
    wants: (event: SpaceEvent) => boolean = () => true,
  ) {
    super(exchange, request);
    this.#wants = wants;
  }

  protected eventsOf(message: Message): DialectEvent[] {
    if (message.offset === 0 && message.type.startsWith('presence.')) return [];
    const isStrangers =
      message.streamId === undefined && strangerOf(message, this.tables.reader) !== undefined;
    const event = isStrangers ? strangersEventOf(message) : spaceEventOf(message);
    return event && this.#wants(event) ? [event] : [];
  }

  protected gapEvent(topic: string): DialectEvent {
    return unnamed('stream.gap', { smartSpaceId: spaceIdOf(topic) }, {});
  }

  protected errorEvent(failure: Failure): DialectEvent {
    return unnamed('stream.error', {}, failure);
  }
}

/** One run of a space, from its start. */
export class RunView extends SpacesView {
  readonly #runId: string;

  constructor(exchange: Exchange, request: SubscribeRequest, runId: string) {
    super(exchange, request, (event) => event.runId === runId);
    this.#runId = runId;
  }

  /** History drops its oldest first, so the run is whole exactly if its first event is still there. */
  override *subscribed(subscribed: Subscribed, stream: EventStream): Steps {
    let isWhole = false;
    for (const message of subscribed.history)
      if (!isWhole && message.type === 'run.started' && !isUser(senderIn(message)))
        yield (isWhole = fieldsOf(message, 'runId').runId === this.#runId);
    const gaps = isWhole ? [] : subscribed.topics;
    yield* super.subscribed(this.isResumed ? subscribed : { ...subscribed, gaps }, stream);
  }
}

const spaceEventOf = shared((message): SpaceEvent | undefined =>
  message.streamId === undefined ? plainEvent(message) : streamEvent(message, message.streamId),
);

const strangersEventOf = shared((message): SpaceEvent =>
  plainEvent(speaksForRun(message) ? asUserEvent(message) : message, senderField(senderIn(message))),
);

function speaksForRun(message: Message): boolean {
  if (message.type === USER_EVENT || RESERVED_TYPE.test(message.type)) return true;
  const data = dataOf(message);
  const inner = pick(data, 'data', 'metadata');
  return [data, inner.data, inner.metadata, pick(inner.data, 'data').data].some(
    (json) => rawMembers(json, RUN_FIELDS).size > 0,
  );
}

function plainEvent(message: Message, sender?: RawJson): SpaceEvent {
  const { topic, type } = message;
  const data = dataOf(message);
  const { runId, agentEntityId, data: inner } = pick(data, 'runId', 'agentEntityId', 'data');
  const head = { type, ...(sender && { sender }) };
  const json = data.isObject ? joinMembers(head, data) : jsonText(head);
  const whole = inner === undefined ? `${json.slice(0, -1)},"data":${data.bytes.toString()}}` : json;
  return { topic, runId, agentEntityId, json: whole };
}

/**
 * Only the streams that a projection wrote are shown. Any other may be a model's own text, or a user's. A run's
 * id counts only in its own space, where no user can take it, and a user's one word in a run is to stop it.
 */
function streamEvent(message: Message, streamId: string): SpaceEvent | undefined {
  const { topic } = message;
  const [runId = ''] = streamId.split(':');
  const sender = senderIn(message);
  const run = parseRunId(runId);
  if (run === undefined || topic !== `space.${run.segment}`) return undefined;
  if (isUser(sender) && message.type !== 'stream.cancelled') return undefined;
  const agentEntityId = isUser(sender) ? undefined : agentOfSender(idOf(sender));
  const step = runId === streamId ? lifelineStep(message) : callStep(message);
  if (step === undefined) return undefined;
  const { type, toolName, data } = step;
  const head = {
    runId,
    streamId: runId === streamId ? undefined : streamId,
    agentEntityId,
    smartSpaceId: spaceIdOf(topic),
    toolName,
  };
  return { topic, runId, agentEntityId, ...unnamed(type, head, data) };
}

type Step = { type: string; toolName?: unknown; data: object };

function lifelineStep(message: Message): Step | undefined {
  if (message.type !== 'stream.error') return undefined;
  return {
    type: 'run.failed',
    data: { error: { code: fieldsOf(message, 'code').code, message: 'The run failed' } },
  };
}

function callStep(message: Message): Step | undefined {
  const fields = fieldsOf(message, 'call_id', 'content', 'result', 'error', 'code', 'message');
  const { call_id: toolName, content, result, error, code, message: cause } = fields;
  switch (message.type) {
    case 'tool.start':
      return { type: 'tool-call.start', toolName, data: {} };
    case 'token':
      return { type: 'tool-input-delta', toolName: SEND_MESSAGE, data: { textDelta: content } };
    case 'tool.input':
      return { type: 'tool-input-delta', toolName, data: { inputTextDelta: content } };
    case 'tool.result':
      return error
        ? { type: 'tool-call.error', toolName, data: { error } }
        : { type: 'tool-call.complete', toolName, data: { result } };
    case 'stream.error':
    case 'stream.cancelled':
      return code === TOOL_FAILED
        ? undefined
        : { type: 'tool-call.error', data: { error: cause ?? 'The call was cancelled' } };
    default:
      return undefined;
  }
}

/** The dialect's examples read a payload both beside `type` and under `data`, so it stands in both. */
function unnamed(type: string, head: object, data: object): DialectEvent {
  return { json: jsonText({ type, ...head, ...data, data }) };
}

function spaceIdOf(topic: string): string | undefined {
  const [kind, segment = '*'] = topic.split('.');
  return kind === 'space' && segment !== '*' ? segmentId(segment) : undefined;
}
