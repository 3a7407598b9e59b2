import { requireAccess } from '../../actors/readable-topics.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { checkTopic } from '../../core/topic.ts';
import { readJsonObject } from '../../transports/http/body.ts';
import type { Exchange } from '../../transports/http/exchange.ts';
import type { Route } from '../../transports/http/route.ts';
import { serializer, validator } from '../../transports/schema/compile.ts';
import { BOOLEAN, INTEGER, LABEL, object } from '../../transports/schema/shapes.ts';
import { postEverywhere } from './orders.ts';
import { MAX_REVOCATION_SECONDS } from './revocations.ts';
import type { Revoker } from './revoker.ts';
import type { RulesReloader } from './rules-reloader.ts';

const MAX_BODY_BYTES = 64 * 1024;
/** Tokens may give an id as a number, too. */
const ID = {
  type: ['string', 'integer'],
  minLength: 1,
  maxLength: 2048,
  minimum: -Number.MAX_SAFE_INTEGER,
  maximum: Number.MAX_SAFE_INTEGER,
};
const TTL = {
  ...INTEGER,
  minimum: 1,
  maximum: MAX_REVOCATION_SECONDS,
  description: 'Seconds to keep the revocation',
};
const DISCONNECT = {
  ...object({ user_id: ID, service_id: ID, client_id: ID, reason: LABEL }),
  additionalProperties: false,
};
const REVOKE = { ...object({ user_id: ID, service_id: ID, jti: ID, ttl: TTL }), additionalProperties: false };
const REVOKED = object({ expires_at: INTEGER, durable: BOOLEAN });
const RELOADED = object({ rules: INTEGER });

type Body = Record<string, unknown>;
const checkDisconnect = validator<Body & { reason?: string }>(DISCONNECT, 'invalid_request');
const checkRevoke = validator<Body & { ttl?: number }>(REVOKE, 'invalid_request');
const writeRevoked = serializer(REVOKED);
const writeReloaded = serializer(RELOADED);

/** Notes an administrator's request, before it is carried out: one that fails halfway has had an effect too. */
export type Recorder = (action: string, admin: Identity, details: Body) => void;

export function adminRoutes(revoker: Revoker, reloader: RulesReloader, record: Recorder): Route[] {
  return [
    disconnectRoute(record),
    revokeRoute(revoker, record),
    reloadRoute(reloader, record),
    eraseRoute(record),
  ];
}

function disconnectRoute(record: Recorder): Route {
  return {
    method: 'POST',
    path: '/v1/admin/disconnect',
    doc: {
      summary: 'Close the connections of a user, a service or a client id, on all hosts (admin)',
      body: DISCONNECT,
      status: 204,
    },
    async handle(exchange) {
      const { admin, fields } = await readOrder(exchange);
      const body = checkDisconnect(fields);
      const target = targetOf(body, { user_id: 'user', service_id: 'service', client_id: 'client' });
      record('admin.disconnect', admin, body);
      await postEverywhere(exchange.context.shard, { order: 'disconnect', ...target, reason: body.reason });
      exchange.reply(204);
    },
  };
}

function revokeRoute(revoker: Revoker, record: Recorder): Route {
  return {
    method: 'POST',
    path: '/v1/admin/revoke',
    doc: {
      summary: "Revoke a user's or a service's tokens so far, or one token, on all hosts (admin)",
      body: REVOKE,
      response: REVOKED,
    },
    async handle(exchange) {
      const { admin, fields } = await readOrder(exchange);
      const body = checkRevoke(fields);
      const target = targetOf(body, { user_id: 'user', service_id: 'service', jti: 'token' });
      record('admin.revoke', admin, body);
      const { keepUntil } = await revoker.revoke(target, body.ttl && body.ttl * 1000);
      exchange.reply(200, writeRevoked({ expires_at: keepUntil, durable: revoker.isDurable }));
    },
  };
}

function reloadRoute(reloader: RulesReloader, record: Recorder): Route {
  return {
    method: 'POST',
    path: '/v1/admin/rules/reload',
    doc: { summary: 'Have every host read its rules file again (admin)', response: RELOADED },
    async handle(exchange) {
      record('admin.reload_rules', await exchange.identifyAdmin(), {});
      exchange.reply(200, writeReloaded({ rules: (await reloader.reload()).length }));
    },
  };
}

function eraseRoute(record: Recorder): Route {
  return {
    method: 'DELETE',
    path: '/v1/admin/topics/:topic/history',
    doc: { summary: "Erase a topic's history, on all hosts (admin)", status: 204 },
    async handle(exchange) {
      const { shard } = exchange.context;
      const admin = await exchange.identifyAdmin();
      const topic = exchange.param('topic');
      checkTopic(topic, shard.limits.maxTopicLength);
      await requireAccess(shard, admin, 'publish', topic);
      record('admin.erase', admin, { topic });
      await shard.mailbox.askTopic({ ask: 'erase', topic });
      exchange.reply(204);
    },
  };
}

/** An order names no topic, so the access policy never sees that its token was revoked while its body came. */
async function readOrder(exchange: Exchange): Promise<{ admin: Identity; fields: Body }> {
  const admin = await exchange.identifyAdmin();
  const fields = await readJsonObject(exchange, MAX_BODY_BYTES);
  return { admin: exchange.context.unrevoked(admin), fields };
}

function targetOf<const Kind>(body: Body, kinds: Record<string, Kind>): { kind: Kind; id: string } {
  const fields = Object.keys(kinds);
  const [field, ...others] = fields.filter((name) => body[name] !== undefined);
  if (field === undefined || others.length > 0)
    throw new RingcastError('invalid_request', `Give exactly one of ${fields.join(', ')}`);
  const id = String(body[field]);
  // It would match nothing while seeming to work, and would be written to the log.
  if (/^(bearer )?eyJ[\w-]*\.[\w-]+\.[\w-]*$/i.test(id))
    throw new RingcastError('invalid_request', `"${field}" is a whole token; give the value of its claim`);
  return { kind: kinds[field]!, id };
}
