import type { Notice } from '../../actors/connection/outlet.ts';
import type { Subscribed } from '../../actors/connection/subscriptions.ts';
import { envelopeOf } from '../../core/envelope.ts';
import type { Failure } from '../../core/errors.ts';
import type { Message } from '../../core/message.ts';
import { isOpeningType } from '../../core/streams/events.ts';
import { checkStreamId } from '../../core/streams/stream-data.ts';
import { checkTopic } from '../../core/topic.ts';
import { fieldsOf } from '../../formats/fields.ts';
import type { Route } from '../http/route.ts';
import { queryValidator } from '../schema/compile.ts';
import { object, STRING, SUBSCRIBE } from '../schema/shapes.ts';
import { EventStream, type EventView } from '../sse/event-stream.ts';
import { UiMessageEncoder } from './ui-message-encoder.ts';

const QUERY = {
  id: { ...STRING, description: 'This stream, even if it has ended, instead of the newest open one' },
  throttle_ms: SUBSCRIBE.properties.throttle_ms!,
};
const checkQuery = queryValidator<{ id?: string; throttle_ms?: number }>(object(QUERY));

export const aiSdkRoute: Route = {
  method: 'GET',
  path: '/v1/ai-sdk/:topic/stream',
  doc: {
    summary: "The topic's live stream as an AI SDK UI message stream; 204 when there is none",
    query: QUERY,
    response: STRING,
    responseType: 'text/event-stream',
  },
  async handle(exchange) {
    const identity = await exchange.identify('header or query');
    const topic = exchange.param('topic');
    checkTopic(topic, exchange.context.shard.limits.maxTopicLength);
    const { id, throttle_ms: throttleMs = 0 } = checkQuery(Object.fromEntries(exchange.query));
    if (id !== undefined) checkStreamId(id);
    const request = { topics: [topic], presence: false, throttleMs, since: id === undefined ? undefined : 0 };
    await EventStream.serve(exchange, identity, request, new UiMessageView(id));
  },
};

/** Follows one stream from its start to its ending. The client has no cursor, so nothing here resumes. */
class UiMessageView implements EventView {
  readonly headers = { 'x-vercel-ai-ui-message-stream': 'v1' };
  #streamId: string | undefined;
  #encoder: UiMessageEncoder | undefined;

  constructor(streamId: string | undefined) {
    this.#streamId = streamId;
  }

  subscribed({ history, gaps }: Subscribed, stream: EventStream): void {
    const streamId = (this.#streamId ??= newestStream(history));
    const first = history.find((message) => streamId !== undefined && message.streamId === streamId);
    if (streamId === undefined || first === undefined) {
      stream.exchange.reply(204);
      return stream.end();
    }
    this.#encoder = new UiMessageEncoder(streamId);
    if (gaps.length > 0 && !isOpeningType(first.type))
      return this.error({ code: 'unavailable', message: "The stream's start cannot be replayed" }, stream);
    for (const message of history) this.message(message, stream);
  }

  message(message: Message, stream: EventStream): void {
    if (message.streamId === this.#streamId) this.#write(message.type, envelopeOf(message).data, stream);
  }

  notify(notice: Notice, stream: EventStream): void {
    if (notice.kind === 'unsubscribed') this.error(notice.failure, stream);
    if (notice.kind === 'gap')
      this.error({ code: 'unavailable', message: 'A part of the stream was lost' }, stream);
  }

  error({ code, message }: Pick<Failure, 'code' | 'message'>, stream: EventStream): void {
    this.#write('stream.error', { code, message }, stream);
  }

  #write(type: string, data: unknown, stream: EventStream): void {
    const encoder = this.#encoder;
    if (encoder === undefined || encoder.ended) return;
    stream.write(encoder.encode(type, fieldsOf(data)));
    if (encoder.ended) stream.end();
  }
}

/** The stream whose current attempt began last. */
function newestStream(history: readonly Message[]): string | undefined {
  const seen = new Set<string>();
  let newest: string | undefined;
  for (const { streamId, type } of history) {
    if (streamId === undefined) continue;
    if (isOpeningType(type) || !seen.has(streamId)) newest = streamId;
    seen.add(streamId);
  }
  return newest;
}
