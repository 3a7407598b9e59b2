import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { readJsonObject } from '../http/body.ts';
import type { Exchange } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import { queryValidator } from '../schema/compile.ts';
import { object, STRING, SUBSCRIBE } from '../schema/shapes.ts';
import { subscribeRequestOf } from '../schema/subscribe-input.ts';
import { NativeView } from './native-view.ts';

const JSON_TEXT = { ...STRING, description: 'As in the subscribe frame, as JSON' };
const QUERY = {
  ...SUBSCRIBE.properties,
  topics: { ...STRING, minLength: 1, description: 'Separated by commas' },
  resume: JSON_TEXT,
  filter: JSON_TEXT,
  token: STRING,
  last_event_id: STRING,
};
const EVENTS = { headers: { 'Last-Event-ID': STRING }, response: STRING, responseType: 'text/event-stream' };
const checkQuery = queryValidator<{ topics: string; resume?: string; filter?: string }>(
  object(QUERY, ['topics']),
);

export const sseRoutes: Route[] = [
  {
    method: 'GET',
    path: '/v1/subscribe',
    doc: { summary: 'Subscribe by Server-Sent Events', query: QUERY, requiredQuery: ['topics'], ...EVENTS },
    handle: async (exchange) =>
      subscribe(exchange, await exchange.identify('header or query'), readQuery(exchange.query)),
  },
  {
    method: 'POST',
    path: '/v1/subscribe',
    doc: { summary: 'The same, with the options in a body', body: SUBSCRIBE, ...EVENTS },
    handle: async (exchange) =>
      subscribe(exchange, await exchange.identify('header or query'), await readJsonObject(exchange)),
  },
];

function subscribe(exchange: Exchange, identity: Identity, input: object): Promise<void> {
  return new NativeView(exchange, subscribeRequestOf(input)).serve(exchange, identity);
}

function readQuery(parameters: URLSearchParams): object {
  const query = checkQuery({
    ...Object.fromEntries(parameters),
    topics: parameters.getAll('topics').join(',') || undefined,
  });
  const topics = query.topics.split(',').map((topic) => topic.trim());
  return {
    ...query,
    topics,
    resume: parseJson('resume', query.resume),
    filter: parseJson('filter', query.filter),
  };
}

function parseJson(name: string, text: string | undefined): unknown {
  try {
    return text === undefined ? undefined : JSON.parse(text);
  } catch {
    throw new RingcastError('invalid_json', `"${name}" is not valid JSON`);
  }
}
