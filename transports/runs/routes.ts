import { RingcastError } from '../../core/errors.ts';
import type { Route } from '../http/route.ts';
import { serializer, validator } from '../schema/compile.ts';
import { ANY_OBJECT, LABEL, object, STRING } from '../schema/shapes.ts';
import { readRunBody } from './request-body.ts';
import type { Runs } from './runs.ts';

const REQUEST = object({ input: {}, agent_id: LABEL, context: ANY_OBJECT });
const STARTED = object({ run_id: STRING, topic: STRING });
const ENDED = object({ run_id: STRING, status: STRING });
const checkRequest = validator<{ agent_id?: string }>(object({ agent_id: LABEL }));
const writeStarted = serializer(STARTED);
const writeEnded = serializer(ENDED);

export function runRoutes(runs: Runs): Route[] {
  return [
    {
      method: 'POST',
      path: '/v1/topics/:topic/runs',
      doc: {
        summary: 'Have the agent backend answer in a topic',
        body: { ...REQUEST, required: ['input'] },
        status: 202,
        response: STARTED,
      },
      async handle(exchange) {
        const identity = await exchange.identify();
        const { fields, inputJson, contextJson } = await readRunBody(exchange);
        const { agent_id: agentId } = checkRequest(fields);
        if (contextJson?.startsWith('{') === false)
          throw new RingcastError('invalid_message', '"context" must be object');
        const [id, topic] = [`run_${exchange.context.shard.newId()}`, exchange.param('topic')];
        (await runs.open(identity, { id, kind: 'run', topic, agentId, inputJson, contextJson })).dispatch();
        exchange.reply(202, writeStarted({ run_id: id, topic }));
      },
    },
    {
      method: 'DELETE',
      path: '/v1/topics/:topic/runs/:id',
      doc: { summary: 'Cancel a run', response: ENDED },
      async handle(exchange) {
        const status = await runs.cancel(
          await exchange.identify(),
          exchange.param('topic'),
          exchange.param('id'),
        );
        exchange.reply(200, writeEnded({ run_id: exchange.param('id'), status }));
      },
    },
  ];
}
