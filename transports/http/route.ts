import type { Schema } from '../schema/compile.ts';
import type { Exchange } from './exchange.ts';

export interface Route {
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** With parameters as `:name`. */
  readonly path: string;
  /** For `/openapi.json`. A route without it is not listed. */
  readonly doc?: RouteDoc;
  /** What it throws is answered as an error. */
  handle(exchange: Exchange): Promise<void> | void;
}

export interface RouteDoc {
  readonly summary: string;
  /** True for a route that needs no token. */
  readonly open?: boolean;
  readonly query?: Readonly<Record<string, Schema>>;
  readonly requiredQuery?: readonly string[];
  readonly headers?: Readonly<Record<string, Schema>>;
  readonly body?: Schema;
  readonly bodyType?: string;
  readonly status?: number;
  readonly response?: Schema;
  readonly responseType?: string;
}
