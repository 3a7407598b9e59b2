import type { Identity } from '../../../core/access/identity.ts';
import { quote, RingcastError } from '../../../core/errors.ts';
import { checkTopic, segmentId, topicSegment } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { readRunBody } from '../../runs/request-body.ts';
import type { Runs } from '../../runs/runs.ts';
import { validator } from '../../schema/compile.ts';
import { LABEL, object } from '../../schema/shapes.ts';
import { newRunId, parseRunId, privateTopic, spaceTopic } from './ids.ts';
import { Projection } from './projection.ts';
import { readRoutes } from './read-routes.ts';
import { SpacesView } from './view.ts';

/** A run's id is stamped by one host's clock, and its events by another's. */
const CLOCK_SKEW_MS = 5000;
const checkRun = validator<{ agentEntityId: string }>(object({ agentEntityId: LABEL }, ['agentEntityId']));

export function spacesRoutes(runs: Runs, visibleTools: readonly string[]): Route[] {
  return [
    eventsRoute(
      '/api/spaces/:id/events',
      (exchange, id) => new SpacesView(exchange, { topics: [spaceTopic(id)] }),
    ),
    eventsRoute('/api/entities/:id/events', entityView),
    eventsRoute('/api/runs/:id/events', runView),
    {
      method: 'POST',
      path: '/api/spaces/:id/runs',
      handle: (exchange) => startRun(exchange, runs, visibleTools),
    },
    { method: 'POST', path: '/api/runs/:id/cancel', handle: (exchange) => cancelRun(exchange, runs) },
    ...readRoutes,
  ];
}

function eventsRoute(
  path: string,
  viewOf: (exchange: Exchange, id: string, identity: Identity) => SpacesView,
): Route {
  return {
    method: 'GET',
    path,
    async handle(exchange) {
      const identity = await exchange.identify('header or query');
      await viewOf(exchange, exchange.param('id'), identity).serve(exchange, identity);
    },
  };
}

/** A user's own stream has all of their spaces. Any other has what that entity does in the reader's spaces. */
function entityView(exchange: Exchange, entityId: string, reader: Identity): SpacesView {
  const own = `user.${topicSegment(entityId)}.entity`;
  const isSelf = reader.kind === 'user' && reader.id === entityId;
  const request = { topics: [own, 'space.*'], presence: false };
  return new SpacesView(
    exchange,
    request,
    (event) => isSelf || event.topic === own || event.agentEntityId === entityId,
  );
}

/** From the run's start. A backend that makes its own runs publishes each to a topic of its own. */
function runView(exchange: Exchange, runId: string): SpacesView {
  const run = parseRunId(runId);
  if (run === undefined)
    return new SpacesView(exchange, { topics: [`run.${topicSegment(runId)}`], since: 0, presence: false });
  const request = {
    topics: [`space.${run.segment}`],
    since: Math.max(0, run.startedAt - CLOCK_SKEW_MS),
    presence: false,
  };
  return new SpacesView(exchange, request, (event) => event.runId === runId);
}

async function startRun(exchange: Exchange, runs: Runs, visibleTools: readonly string[]): Promise<void> {
  const { context } = exchange;
  const caller = await exchange.identify();
  const spaceId = exchange.param('id');
  const { fields, inputJson } = await readRunBody(exchange);
  const { agentEntityId } = checkRun(fields);
  checkTopic(spaceTopic(spaceId), context.shard.limits.maxTopicLength);
  const run = await runs.open(caller, {
    id: newRunId(context.shard.newId(), spaceId),
    kind: 'space',
    topic: privateTopic(spaceId),
    agentId: agentEntityId,
    inputJson,
    context: { space_id: spaceId },
  });
  await new Projection(context, { run, caller, spaceId, agentEntityId, visibleTools }).start();
  exchange.reply(202, JSON.stringify({ runId: run.id }));
}

async function cancelRun(exchange: Exchange, runs: Runs): Promise<void> {
  const identity = await exchange.identify();
  const runId = exchange.param('id');
  const spaceId = segmentId(parseRunId(runId)?.segment ?? '');
  if (!spaceId) throw new RingcastError('not_found', `This server did not start a run ${quote(runId)}`);
  exchange.reply(
    200,
    JSON.stringify({ runId, status: await runs.cancel(identity, privateTopic(spaceId), runId) }),
  );
}
