import type { IncomingMessage, ServerResponse } from 'node:http';
import findMyWay from 'find-my-way';
import { quote, RingcastError } from '../../core/errors.ts';
import { type Context, refusalOf } from '../context.ts';
import { applyCors } from './cors.ts';
import { Exchange } from './exchange.ts';
import type { Guard } from './guard.ts';
import type { Route } from './route.ts';

const METHODS = ['GET', 'POST', 'PUT', 'DELETE'] as const;

export class Router {
  readonly #context: Context;
  readonly #guard: Guard;
  // A topic that is too long must reach its route, which says so.
  readonly #routes = findMyWay({ ignoreTrailingSlash: true, maxParamLength: 65_536 });

  constructor(context: Context, routes: readonly Route[], guard: Guard) {
    this.#context = context;
    this.#guard = guard;
    for (const route of routes) this.#routes.on(route.method, route.path, () => {}, route);
  }

  async handle(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const exchange = new Exchange(this.#context, request, response);
    try {
      if (applyCors(exchange)) return;
      this.#guard(request, exchange.path);
      await this.#find(exchange).handle(exchange);
    } catch (thrown) {
      exchange.refuse(refusalOf(this.#context, thrown));
    } finally {
      exchange.handled();
    }
  }

  #find(exchange: Exchange): Route {
    const { path, request, response } = exchange;
    const found = this.#routes.find((request.method === 'HEAD' ? 'GET' : request.method) as 'GET', path);
    if (found) {
      exchange.params = found.params;
      return found.store as Route;
    }
    const allowed = METHODS.filter((method) => this.#routes.find(method, path)).join(', ');
    if (allowed === '')
      throw new RingcastError('not_found', `There is no route ${quote(path)}; see /openapi.json`);
    response.setHeader('allow', allowed);
    throw new RingcastError('method_not_allowed', `${quote(path)} takes ${allowed}`);
  }
}
