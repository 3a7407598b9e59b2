import type { Route } from '../http/route.ts';
import { pipeRoute } from './pipe-route.ts';
import { uiRoutes } from './ui/routes.ts';

export const streamRoutes: Route[] = [pipeRoute, ...uiRoutes];
