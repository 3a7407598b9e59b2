import type { Identity } from '../../../core/access/identity.ts';
import { quote, RingcastError } from '../../../core/errors.ts';
import { segmentId } from '../../../core/topic.ts';
import { readJsonObject } from '../../http/body.ts';
import type { Exchange } from '../../http/exchange.ts';
import type { Route } from '../../http/route.ts';
import { readRunBody } from '../../runs/request-body.ts';
import type { Runs } from '../../runs/runs.ts';
import { validator } from '../../schema/compile.ts';
import { array, BOOLEAN, LABEL, object } from '../../schema/shapes.ts';
import { newRunId, parseRunId, privateTopic } from './ids.ts';
import { Projection, type Terms } from './projection.ts';

const checkRun = validator<{ agentEntityId: string }>(object({ agentEntityId: LABEL }, ['agentEntityId']));
const checkTerms = validator<Terms>(
  object({ visibleTools: array(LABEL), agentSpaces: array(LABEL), ownMessages: BOOLEAN }),
);

export function spaceRunRoutes(runs: Runs, visibleTools: readonly string[]): Route[] {
  async function start(
    exchange: Exchange,
    caller: Identity,
    fields: object,
    inputJson: string,
    terms?: Terms,
  ): Promise<void> {
    const { context } = exchange;
    const spaceId = exchange.param('id');
    const { agentEntityId } = checkRun(fields);
    const run = await runs.open(caller, {
      id: newRunId(context.shard.newId(), spaceId),
      kind: 'space',
      topic: privateTopic(spaceId),
      agentId: agentEntityId,
      inputJson,
      contextJson: JSON.stringify({ space_id: spaceId }),
      isPiped: terms !== undefined,
    });
    await new Projection(context, { run, caller, spaceId, agentEntityId, visibleTools }).start(terms);
    exchange.reply(202, JSON.stringify({ runId: run.id, topic: terms && run.topic }));
  }

  return [
    {
      method: 'POST',
      path: '/api/spaces/:id/runs',
      async handle(exchange) {
        const caller = await exchange.identify();
        const { fields, inputJson } = await readRunBody(exchange);
        await start(exchange, caller, fields, inputJson);
      },
    },
    {
      method: 'POST',
      path: '/api/spaces/:id/piped-runs',
      async handle(exchange) {
        const caller = await exchange.identify();
        const fields = await readJsonObject(exchange);
        await start(exchange, caller, fields, 'null', checkTerms(fields));
      },
    },
    { method: 'POST', path: '/api/runs/:id/cancel', handle: (exchange) => cancel(exchange, runs) },
  ];
}

async function cancel(exchange: Exchange, runs: Runs): Promise<void> {
  const identity = await exchange.identify();
  const runId = exchange.param('id');
  const spaceId = segmentId(parseRunId(runId)?.segment ?? '');
  if (!spaceId) throw new RingcastError('not_found', `This server did not start a run ${quote(runId)}`);
  const status = await runs.cancel(identity, privateTopic(spaceId), runId);
  exchange.reply(200, JSON.stringify({ runId, status }));
}
