import type { Subscribed, SubscribeRequest } from '../../../actors/connection/subscriptions.ts';
import { contentOf, envelopeOf } from '../../../core/envelope.ts';
import type { Failure } from '../../../core/errors.ts';
import type { Message } from '../../../core/message.ts';
import { segmentId } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { EventStream } from '../../sse/event-stream.ts';
import { type DialectEvent, DialectView, fieldsOf, shared } from '../dialect-view.ts';
import { joinMembers, membersOf } from '../members.ts';
import { agentOfSender, parseRunId, SEND_MESSAGE, TOOL_FAILED } from './ids.ts';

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
    const event = spaceEventOf(message);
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
  override subscribed(subscribed: Subscribed, stream: EventStream): void {
    const isWhole = subscribed.history.some(
      (message) => message.type === 'run.started' && fieldsOf(message).runId === this.#runId,
    );
    const gaps = isWhole ? [] : subscribed.topics;
    super.subscribed(this.isResumed ? subscribed : { ...subscribed, gaps }, stream);
  }
}

const spaceEventOf = shared((message): SpaceEvent | undefined => {
  if (message.offset === 0 && message.type.startsWith('presence.')) return undefined;
  return message.streamId === undefined ? plainEvent(message) : streamEvent(message, message.streamId);
});

function plainEvent(message: Message): SpaceEvent {
  const { topic, type } = message;
  const { data } = contentOf(message);
  const { runId, agentEntityId } = fieldsOf(message);
  const members = membersOf(data) ?? new Map<string, string>();
  if (!members.has('data')) members.set('data', data.toString());
  return { topic, runId, agentEntityId, json: joinMembers({ type }, members) };
}

/** Only the streams that a projection wrote are shown. Any other may be a model's own text. */
function streamEvent(message: Message, streamId: string): SpaceEvent | undefined {
  const { topic } = message;
  const [runId = ''] = streamId.split(':');
  const agentEntityId = agentOfSender(envelopeOf(message).sender.id);
  const step = parseRunId(runId) && (runId === streamId ? lifelineStep(message) : callStep(message));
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
  return { type: 'run.failed', data: { error: { code: fieldsOf(message).code, message: 'The run failed' } } };
}

function callStep(message: Message): Step | undefined {
  const { call_id: toolName, content, result, error, code, message: cause } = fieldsOf(message);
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
  return { json: JSON.stringify({ type, ...head, ...data, data }) };
}

function spaceIdOf(topic: string): string | undefined {
  const [kind, segment = '*'] = topic.split('.');
  return kind === 'space' && segment !== '*' ? segmentId(segment) : undefined;
}
