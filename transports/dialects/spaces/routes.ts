import type { Identity } from '../../../core/access/identity.ts';
import { topicSegment } from '../../../core/topic.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import type { Runs } from '../../runs/runs.ts';
import { parseRunId, spaceTopic } from './ids.ts';
import { readRoutes } from './read-routes.ts';
import { spaceRunRoutes } from './run-routes.ts';
import { RunView, SpacesView } from './view.ts';

/** A run's id is stamped by one host's clock, and its events by another's. */
const CLOCK_SKEW_MS = 5000;

export function spacesRoutes(runs: Runs, visibleTools: readonly string[]): Route[] {
  return [
    eventsRoute(
      '/api/spaces/:id/events',
      (exchange, id) => new SpacesView(exchange, { topics: [spaceTopic(id)] }),
    ),
    eventsRoute('/api/entities/:id/events', entityView),
    eventsRoute('/api/runs/:id/events', runView),
    ...spaceRunRoutes(runs, visibleTools),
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
  const since = Math.max(0, run.startedAt - CLOCK_SKEW_MS);
  return new RunView(exchange, { topics: [`space.${run.segment}`], since, presence: false }, runId);
}
