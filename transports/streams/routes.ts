import type { Route } from '../http/route.ts';
import { aiSdkRoute } from './ai-sdk-route.ts';
import { pipeRoute } from './pipe-route.ts';

export const streamRoutes: Route[] = [pipeRoute, aiSdkRoute];
