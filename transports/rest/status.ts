import { RingcastError } from '../../core/errors.ts';
import type { Route } from '../http/route.ts';
import { serializer } from '../schema/compile.ts';
import { array, INTEGER, object, STRING } from '../schema/shapes.ts';

const STATUS = object({ status: STRING });
const SHARD_STATS = object({
  shard: INTEGER,
  connections: INTEGER,
  topics: INTEGER,
  published: INTEGER,
  delivered: INTEGER,
  history_bytes: INTEGER,
  ring_bytes: INTEGER,
  load: { type: 'number' },
});
const STATS = object({ timestamp: INTEGER, shards: array(SHARD_STATS) });
const writeStatus = serializer(STATUS);
const writeStats = serializer(STATS);

export const statusRoutes: Route[] = [
  {
    method: 'GET',
    path: '/healthz',
    doc: { summary: 'Whether the process serves requests', open: true, response: STATUS },
    handle: (exchange) => exchange.reply(200, writeStatus({ status: 'ok' })),
  },
  {
    method: 'GET',
    path: '/readyz',
    doc: { summary: 'Whether the host can take traffic', open: true, response: STATUS },
    handle(exchange) {
      const cause = exchange.context.notReady();
      if (cause === undefined) exchange.reply(200, writeStatus({ status: 'ready' }));
      else exchange.refuse(new RingcastError('unavailable', cause));
    },
  },
  {
    method: 'GET',
    path: '/v1/stats',
    doc: { summary: "Each of this host's shards (admin)", response: STATS },
    async handle(exchange) {
      const { mailbox, runtime } = exchange.context.shard;
      await exchange.identifyAdmin();
      exchange.reply(
        200,
        writeStats({ shards: await mailbox.askAll({ ask: 'stats' }), timestamp: runtime.now() }),
      );
    },
  },
];
