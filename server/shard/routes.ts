import { consoleRoutes } from '../../operator/console/routes.ts';
import type { Route } from '../../transports/http/route.ts';
import { openApiRoute } from '../../transports/rest/openapi.ts';
import { publishRoutes } from '../../transports/rest/publish.ts';
import { statusRoutes } from '../../transports/rest/status.ts';
import { streamListRoute } from '../../transports/rest/stream-list.ts';
import { streamStateRoutes } from '../../transports/rest/stream-state.ts';
import { topicRoutes } from '../../transports/rest/topics.ts';
import { sseRoutes } from '../../transports/sse/routes.ts';
import { streamRoutes } from '../../transports/streams/routes.ts';
import { missedUpgradeRoute } from '../../transports/ws/upgrade.ts';
import { VERSION } from '../version.ts';

/** The routes that every server has, with those that depend on its settings. */
export function allRoutes(configured: readonly Route[]): Route[] {
  const routes = [
    ...publishRoutes,
    ...topicRoutes,
    ...sseRoutes,
    ...streamRoutes,
    streamListRoute,
    ...streamStateRoutes,
    ...statusRoutes,
    ...consoleRoutes,
    missedUpgradeRoute,
    ...configured,
  ];
  return [...routes, openApiRoute(routes, VERSION)];
}
