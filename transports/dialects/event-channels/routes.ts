import { RingcastError } from '../../../core/errors.ts';
import { checkedJson } from '../../../core/json/field-reader.ts';
import { readBody } from '../../http/body.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import type { Runs } from '../../runs/runs.ts';
import { topicOf, userTopic } from './channel.ts';
import { chatRoutes } from './chat-routes.ts';
import { dispatchJob } from './job.ts';
import { ChannelsView } from './view.ts';

const JOB_NAME = /^[\w-]{1,64}$/;

export function eventChannelsRoutes(runs: Runs): Route[] {
  const generate = (exchange: Exchange): Promise<void> =>
    startJob(exchange, runs, 'generation', exchange.param('job'));
  return [
    { method: 'GET', path: '/api/events', handle: serveEvents },
    { method: 'GET', path: '/api/events/:channel', handle: serveEvents },
    { method: 'POST', path: '/api/generate/:job', handle: generate },
    { method: 'POST', path: '/generate/:job', handle: generate },
    {
      method: 'POST',
      path: '/api/upload',
      handle: (exchange) => startJob(exchange, runs, 'upload', 'upload'),
    },
    {
      method: 'DELETE',
      path: '/api/jobs/:id',
      async handle(exchange) {
        const identity = await exchange.identify();
        const jobId = exchange.param('id');
        exchange.reply(
          200,
          JSON.stringify({ jobId, status: await runs.cancel(identity, userTopic(identity.id), jobId) }),
        );
      },
    },
    ...chatRoutes(runs),
  ];
}

async function serveEvents(exchange: Exchange): Promise<void> {
  const { query, params } = exchange;
  const identity = await exchange.identify('header or query');
  const listed = query.getAll('channels').flatMap((value) => value.split(',').map((name) => name.trim()));
  const channels = [params.channel ?? '', ...query.getAll('channel'), ...listed].filter(Boolean);
  const topics = channels.length > 0 ? channels.map(topicOf) : [userTopic(identity.id)];
  await new ChannelsView(exchange, { topics }).serve(exchange, identity);
}

async function startJob(
  exchange: Exchange,
  runs: Runs,
  family: 'generation' | 'upload',
  job: string,
): Promise<void> {
  const { shard } = exchange.context;
  const identity = await exchange.identify();
  if (!JOB_NAME.test(job))
    throw new RingcastError('invalid_request', "A job's name is 1 to 64 of A-Z a-z 0-9 _ -");
  const bytes = await readBody(exchange);
  const run = await runs.open(identity, {
    id: `${family === 'upload' ? 'upload' : 'job'}_${shard.newId()}`,
    kind: 'job',
    topic: userTopic(identity.id),
    inputJson: bytes.length === 0 ? '{}' : checkedJson(bytes, shard.limits.maxJsonDepth).toString(),
    job,
    contextJson: JSON.stringify({ job }),
  });
  exchange.reply(202, JSON.stringify({ jobId: run.id }));
  dispatchJob(shard, run, `${family}_started`);
}
