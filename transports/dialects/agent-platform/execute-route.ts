import type { Steps } from '../../../actors/connection/outbox.ts';
import type { Notice } from '../../../actors/connection/outlet.ts';
import type { Subscribed } from '../../../actors/connection/subscriptions.ts';
import { eachInTurns } from '../../../actors/in-turns.ts';
import { requireAccess } from '../../../actors/readable-topics.ts';
import type { Identity } from '../../../core/access/identity.ts';
import { ERROR_STATUS, type Failure, RingcastError } from '../../../core/errors.ts';
import { itemsOf, jsonText, pick, RawJson } from '../../../core/json/members.ts';
import { jsonBytes, type Message } from '../../../core/message.ts';
import { checkTopic } from '../../../core/topic.ts';
import { refusalOf } from '../../context.ts';
import { readBody } from '../../http/body.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { parseRunBody } from '../../runs/request-body.ts';
import { type Runs, ulidOfRun } from '../../runs/runs.ts';
import { Cursor, positionId } from '../../sse/cursor.ts';
import { EventStream, type EventView } from '../../sse/event-stream.ts';
import { responseTables } from '../remembering.ts';
import { errorOf, Execution, runRequestOf } from './executions.ts';
import { type PlatformLimits, tooLarge } from './limits.ts';
import { executionTopic } from './topics.ts';

const RETRY = 'retry: 3000\n';
const DONE = 'event: done\ndata: {}\n\n';
/** Stands for the position in the id of an execution's last event. */
const END = 'end';
/** Time for an `EventSource` to come back three times. */
const RECONNECT_GRACE_MS = 10_000;
const LOST: Failure = { code: 'unavailable', message: "Some of the execution's events are no longer kept" };

/** The dialect's examples use both prefixes, and both methods. */
export function executeRoutes(runs: Runs, limits: PlatformLimits): Route[] {
  const handle = (exchange: Exchange): Promise<void> =>
    serve(exchange, runs, limits).catch((thrown) => refuse(exchange, thrown));
  return ['/v1', '/api/v1'].flatMap((prefix) =>
    (['GET', 'POST'] as const).map((method) => ({
      method,
      path: `${prefix}/agents/:agent/execute/stream`,
      handle,
    })),
  );
}

async function serve(exchange: Exchange, runs: Runs, limits: PlatformLimits): Promise<void> {
  const identity = await exchange.identify('header or query');
  const bytes = await readBody(exchange);
  if (bytes.length > limits.maxFrameBytes) throw tooLarge('The body', limits);
  const [executionId = '', position = ''] = (exchange.header('last-event-id') ?? '').split('/');
  // 204 is what stops an EventSource from asking again. A HEAD must start nothing.
  if (position === END || exchange.request.method === 'HEAD') return exchange.reply(204);
  if (executionId === '') return start(exchange, identity, runs, bytes);
  if (ulidOfRun(executionId) === undefined)
    throw new RingcastError('invalid_request', 'Last-Event-ID is not an id from this route');
  return resume(exchange, identity, executionId, position);
}

async function start(exchange: Exchange, identity: Identity, runs: Runs, bytes: Buffer): Promise<void> {
  const { context, query, response } = exchange;
  // An EventSource can send no body. It also comes back by itself, whereas a fetch is aborted to cancel.
  const mayReturn = bytes.length === 0 && query.has('input');
  const json = mayReturn
    ? jsonBytes({ input: query.get('input'), session_id: query.get('session_id') })
    : bytes;
  const { fields, inputJson } = parseRunBody(
    'The body',
    json.length > 0 ? json : jsonBytes({}),
    context.shard.limits.maxJsonDepth,
  );
  const request = runRequestOf(identity, context.shard.newId(), {
    fields: { ...fields, agent_id: exchange.param('agent') },
    inputJson,
  });
  const run = await runs.open(identity, {
    ...request,
    cancelUnwatchedMs: mayReturn ? RECONNECT_GRACE_MS : 0,
  });
  const cancel = (): void => run.end({ type: 'stream.cancelled', reason: 'disconnected' });
  const view = new ExecutionView(new Execution(run.id, responseTables(exchange)));
  if (!mayReturn) response.once('close', () => view.isDropped || cancel());
  const stream = await EventStream.serve(
    exchange,
    identity,
    { topics: [run.topic], presence: false },
    view,
  ).catch((thrown) => {
    cancel();
    throw thrown;
  });
  if (stream.connection.isClosed) cancel();
  else run.dispatch();
}

async function resume(
  exchange: Exchange,
  identity: Identity,
  streamId: string,
  position: string,
): Promise<void> {
  const { shard } = exchange.context;
  const topic = executionTopic(identity, exchange.param('agent'));
  checkTopic(topic, shard.limits.maxTopicLength);
  await requireAccess(shard, identity, 'subscribe', topic);
  const execution = new Execution(streamId, responseTables(exchange));
  execution.hasOutput = true;
  await shard.turns.replaying(exchange.tenant, async () => {
    const summary = await shard.mailbox.askTopic({ ask: 'stream', topic, streamId, by: exchange.user });
    await eachInTurns(shard, exchange.tenant, toolCallsIn(summary), (call) => {
      const { call_id: callId, name } = pick(call, 'call_id', 'name');
      execution.nameTool(callId, name);
    });
  });
  const request = {
    topics: [topic],
    presence: false,
    throttleMs: 0,
    ...new Cursor([topic]).restore(position),
  };
  await EventStream.serve(exchange, identity, request, new ExecutionView(execution));
}

function* toolCallsIn(summary: string): Generator<RawJson> {
  yield* itemsOf(pick(new RawJson(Buffer.from(summary)), 'tool_calls').tool_calls);
}

/** The dialect's own client reads events whatever the status is, so a refusal is an event too. */
function refuse(exchange: Exchange, thrown: unknown): void {
  const { response, context } = exchange;
  if (response.headersSent || !exchange.header('accept')?.includes('text/event-stream')) throw thrown;
  const failure = refusalOf(context, thrown).toJSON();
  const error = errorOf(failure);
  if (error.retry_after !== undefined) response.setHeader('retry-after', error.retry_after);
  // An EventSource gives up for good on an error status, so it gets none where trying again can help.
  const mayRetry = error.retry_after !== undefined && exchange.request.method === 'GET';
  response.writeHead(mayRetry ? 200 : ERROR_STATUS[failure.code], {
    'content-type': 'text/event-stream; charset=utf-8',
    'cache-control': 'no-store',
  });
  response.end(`${RETRY}event: error\ndata: ${JSON.stringify(error)}\n\n${DONE}`);
  exchange.request.resume();
}

/** One execution, from wherever the client stands to `done`. */
class ExecutionView implements EventView {
  /** The server closed the response, so its closing is not the client's cancel. */
  isDropped = false;
  readonly #execution: Execution;

  constructor(execution: Execution) {
    this.#execution = execution;
  }

  *subscribed({ history, gaps }: Subscribed, stream: EventStream): Steps {
    stream.write(RETRY);
    // A stream is kept whole, so a gap that concerns other executions of the topic leaves this one intact.
    const own = history.filter(({ streamId }) => streamId === this.#execution.id);
    const isRestarted = gaps.length > 0 && own[0]?.type === 'stream.start' && this.#execution.hasOutput;
    if (isRestarted) stream.event('reset', '{}');
    for (const message of own) yield this.message(message, stream);
  }

  message(message: Message, stream: EventStream): void {
    const step = message.streamId === this.#execution.id ? this.#execution.stepOf(message) : undefined;
    if (step === undefined || stream.connection.isClosed) return;
    const { kind, fields } = step;
    if (kind === 'complete' || kind === 'error') return this.#finish(kind, fields, stream);
    stream.event(
      kind === 'start' ? 'execution_start' : kind,
      jsonText(fields),
      `${this.#execution.id}/${positionId(message)}`,
    );
  }

  notify(notice: Notice, stream: EventStream): void {
    if (notice.kind === 'gap') this.#finish('error', errorOf(LOST), stream);
    if (notice.kind === 'unsubscribed') this.#finish('error', errorOf(notice.failure), stream);
  }

  /** No id, and no `done`: the client may resume. */
  error(error: RingcastError, stream: EventStream): void {
    this.isDropped = true;
    stream.event('error', JSON.stringify(errorOf(error.toJSON())));
  }

  #finish(name: string, fields: object, stream: EventStream): void {
    stream.event(name, jsonText(fields), `${this.#execution.id}/${END}`);
    stream.write(DONE);
    stream.end();
  }
}
