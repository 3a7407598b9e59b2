import { createHash } from 'node:crypto';
import type { ConnectionActor } from '../../../actors/connection/connection-actor.ts';
import type { Notice } from '../../../actors/connection/outlet.ts';
import { isRecord } from '../../../core/access/shape.ts';
import { type Failure, quote, RingcastError } from '../../../core/errors.ts';
import { parseCommand } from '../../../core/json/command.ts';
import { ANY_DEPTH, FieldReader } from '../../../core/json/field-reader.ts';
import type { Tables } from '../../../core/limits/tables.ts';
import type { Message } from '../../../core/message.ts';
import { refusalOf } from '../../context.ts';
import { parseRunBody } from '../../runs/request-body.ts';
import type { Runs } from '../../runs/runs.ts';
import { validator } from '../../schema/compile.ts';
import { LABEL, object } from '../../schema/shapes.ts';
import type { Protocol, Recognizer, Session } from '../../ws/session.ts';
import { openTables } from '../remembering.ts';
import { ChannelFeed } from './channel-feed.ts';
import { errorOf, runRequestOf } from './executions.ts';
import { admit, type PlatformLimits, tooLarge } from './limits.ts';
import { type Channel, CHANNELS, type Filters, topicsOf } from './topics.ts';

const FILTERS = {
  type: ['object', 'null'],
  maxProperties: 16,
  additionalProperties: { type: ['string', 'number', 'boolean', 'null'] },
};
const TOKEN_CODES = new Set(['unauthenticated', 'token_expired', 'token_revoked']);
const reader = new FieldReader('type', 'id', 'payload', 'ref');
const checkId = validator<{ id: string | number | undefined }>(
  object({ id: { ...LABEL, type: ['string', 'number'] } }),
);
const checkSubscribe = validator<{ channel: string; filters?: Filters | null }>(
  object({ channel: LABEL, filters: FILTERS }, ['channel']),
);
const checkUnsubscribe = validator<{ channel?: string | null; subscription_id?: string | number | null }>(
  object({ channel: { type: ['string', 'null'] }, subscription_id: { type: ['string', 'number', 'null'] } }),
);
const checkCancel = validator<{ execution_id: string }>(object({ execution_id: LABEL }, ['execution_id']));

interface Frame {
  readonly type: string;
  readonly id: string | number | undefined;
  /** JSON text. */
  readonly payload: Buffer;
}

/** No native frame has `payload`, and a ping is the same in both. */
export function agentPlatformRecognizer(create: (session: Session) => Protocol): Recognizer {
  return (firstFrame, session) => {
    const { type, payload, ref } = reader.fields;
    try {
      if (!reader.read(firstFrame, ANY_DEPTH) || ref.present) return undefined;
    } catch {
      return undefined;
    }
    if (payload.present) return create(session);
    return type.text() === 'ping' ? 'undecided' : undefined;
  };
}

export class PlatformProtocol implements Protocol {
  readonly framing = undefined;
  readonly #session: Session;
  readonly #runs: Runs;
  readonly #limits: PlatformLimits;
  /** Absent until the connection has been admitted under this dialect's limits. */
  #feed: ChannelFeed | undefined;
  /** The id of the `auth` frame that is being checked. */
  #authId: Frame['id'];
  /** The latest greeting, which waits for this dialect's limits. */
  #greeting: Promise<unknown> | undefined;
  #tables: Tables | undefined;
  #activeAt: number;

  constructor(session: Session, runs: Runs, limits: PlatformLimits) {
    this.#session = session;
    this.#runs = runs;
    this.#limits = limits;
    this.#activeAt = session.context.shard.runtime.now();
  }

  async handle(bytes: Buffer, start: number, end: number): Promise<void> {
    const { context } = this.#session;
    let frame: Frame | undefined;
    this.#activeAt = context.shard.runtime.now();
    try {
      if (end - start > this.#limits.maxFrameBytes) throw tooLarge('A frame', this.#limits);
      frame = readFrame(bytes.subarray(start, end), context.shard.limits.maxJsonDepth);
      await this.#dispatch(frame);
    } catch (thrown) {
      const error = errorOf(refusalOf(context, thrown).toJSON());
      if (frame?.type !== 'execute') return this.#reply('error', frame?.id, error);
      this.#reply('execution_error', frame.id, { request_id: frame.id, status: 'failed', error });
    }
  }

  message(message: Message): void {
    this.#feed?.message(message);
  }

  notify(notice: Notice): void {
    if (notice.kind === 'expiring')
      this.#reply('auth_expiring', undefined, { expires_at: new Date(notice.expiresAt).toISOString() });
    if (notice.kind === 'gap')
      this.#reply('gap', undefined, {
        channel: this.#feed?.covering(notice.topic)[0]?.channel ?? 'executions',
      });
    if (notice.kind !== 'unsubscribed' || this.#feed === undefined) return;
    const { subscriptions, executionIds } = this.#feed.revoke(notice.topics);
    const error = errorOf(notice.failure);
    for (const { id, channel } of subscriptions)
      this.#reply('unsubscribed', undefined, { channel, subscription_id: id, ...error });
    for (const id of executionIds)
      this.#reply('execution_error', undefined, { execution_id: id, status: 'failed', error });
  }

  tick(now: number): void {
    const { idleTimeoutMs } = this.#limits;
    if (now - this.#activeAt < idleTimeoutMs) return;
    this.#session.connection?.close(
      new RingcastError('timeout', `The connection was idle for ${idleTimeoutMs / 1000} s`),
    );
  }

  greet(connection: ConnectionActor): void {
    this.#greeting = this.#welcome(connection, this.#authId);
  }

  refuseToken(error: RingcastError): void {
    const failure: Failure = {
      ...error.toJSON(),
      ...(TOKEN_CODES.has(error.code) && { code: 'invalid_token' }),
    };
    this.#reply('auth_error', undefined, errorOf(failure));
  }

  refuse(error: RingcastError): void {
    if (this.#feed === undefined || TOKEN_CODES.has(error.code)) this.refuseToken(error);
    else this.#reply('error', undefined, errorOf(error.toJSON()));
  }

  closed(): void {
    this.#tables?.close();
  }

  async #dispatch(frame: Frame): Promise<void> {
    const session = this.#session;
    const payload = parseCommand(frame.payload);
    await this.#greeting;
    if (frame.type === 'auth') return this.#authenticate(frame.id, payload);
    const { connection } = session;
    if (!connection) return session.close(new RingcastError('unauthenticated', 'Authentication required'));
    // A token in the URL was accepted before this client's first frame showed what it speaks.
    const feed = this.#feed ?? (await this.#welcome(connection, undefined));
    if (feed === undefined) return;
    switch (frame.type) {
      case 'ping':
        return session.send(JSON.stringify({ type: 'pong', id: frame.id }));
      case 'subscribe':
        return this.#subscribe(connection, feed, frame.id, payload);
      case 'unsubscribe':
        return this.#unsubscribe(feed, frame.id, payload);
      case 'execute':
        return this.#execute(connection, feed, frame);
      case 'cancel':
        return this.#cancel(connection, feed, checkCancel(payload).execution_id);
      default:
        throw new RingcastError('invalid_message', `There is no frame of type ${quote(frame.type)}`);
    }
  }

  async #authenticate(id: Frame['id'], payload: unknown): Promise<void> {
    const token = isRecord(payload) ? payload.token : undefined;
    this.#authId = id;
    await this.#session.authenticate(typeof token === 'string' ? token : '');
    await this.#greeting;
  }

  async #welcome(connection: ConnectionActor, id: Frame['id']): Promise<ChannelFeed | undefined> {
    if (
      this.#feed === undefined &&
      !(await admit(this.#session.context.shard.quotas, connection, this.#limits))
    )
      return undefined;
    const { id: userId, orgId = null } = connection.identity;
    this.#reply('auth_success', id, { user_id: userId, org_id: orgId, connection_id: connection.id });
    const { shard } = this.#session.context;
    this.#tables ??= openTables(shard, connection.tenant);
    return (this.#feed ??= new ChannelFeed(connection, this.#tables, shard.limits.maxSubscriptions, (json) =>
      this.#send(json),
    ));
  }

  async #subscribe(
    connection: ConnectionActor,
    feed: ChannelFeed,
    id: Frame['id'],
    payload: unknown,
  ): Promise<void> {
    const { channel: name, filters: given } = checkSubscribe(payload);
    const channel = channelOf(name);
    const filters = Object.fromEntries(Object.entries(given ?? {}).filter(([, value]) => value !== null));
    const signature =
      id === undefined
        ? createHash('sha256')
            .update(JSON.stringify([channel, filters]))
            .digest('base64')
        : undefined;
    const repeated = signature && feed.subscriptions.find((known) => known.signature === signature);
    const subscriptionId = String(
      id ?? (repeated ? repeated.id : `sub_${this.#session.context.shard.newId()}`),
    );
    const topics = topicsOf(connection.identity, channel, filters);
    await feed.subscribe(
      { id: subscriptionId, channel, filters: Object.entries(filters), topics, signature },
      () => this.#reply('subscribed', id, { channel, subscription_id: subscriptionId, filters }),
    );
  }

  #unsubscribe(feed: ChannelFeed, id: Frame['id'], payload: unknown): void {
    const { channel, subscription_id: subscriptionId } = checkUnsubscribe(payload);
    const wanted = (subscriptionId ?? undefined)?.toString();
    if (!channel && wanted === undefined)
      throw new RingcastError('invalid_message', '"channel" or "subscription_id" is required');
    const ended =
      wanted === undefined
        ? feed.subscriptions.filter((known) => known.channel === channel).map((known) => known.id)
        : [wanted];
    feed.unsubscribe(ended);
    this.#reply('unsubscribed', id, { channel, subscription_id: subscriptionId });
  }

  async #execute({ identity }: ConnectionActor, feed: ChannelFeed, frame: Frame): Promise<void> {
    const { shard } = this.#session.context;
    const body = parseRunBody('The payload', frame.payload, shard.limits.maxJsonDepth);
    const request = runRequestOf(identity, shard.newId(), body);
    const own = { topic: request.topic, requestId: frame.id, wantsTokens: body.fields.stream !== false };
    await feed.follow(request.id, own, async () => (await this.#runs.open(identity, request)).dispatch());
  }

  async #cancel({ identity }: ConnectionActor, feed: ChannelFeed, executionId: string): Promise<void> {
    const topic = feed.ownTopic(executionId);
    if (topic === undefined)
      throw new RingcastError('not_found', `This connection is not running ${quote(executionId)}`);
    await this.#runs.cancel(identity, topic, executionId);
  }

  #reply(type: string, id: Frame['id'], payload: object): void {
    const { shard } = this.#session.context;
    const timestamp = new Date(shard.runtime.now()).toISOString();
    this.#send(JSON.stringify({ type, id: id ?? `msg_${shard.newId()}`, timestamp, payload }));
  }

  #send(json: string): void {
    this.#activeAt = this.#session.context.shard.runtime.now();
    this.#session.send(json);
  }
}

function readFrame(bytes: Buffer, maxDepth: number): Frame {
  const { type, id, payload } = reader.fields;
  reader.readObject('A frame', bytes, maxDepth + 1);
  if (!type.isString) throw new RingcastError('invalid_message', 'A frame needs a "type"');
  return {
    type: type.value() as string,
    ...checkId({ id: id.value() ?? undefined }),
    payload: Buffer.from(payload.present ? payload.raw() : '{}'),
  };
}

function channelOf(name: string): Channel {
  const channel = CHANNELS.find((known) => known === name);
  if (channel !== undefined) return channel;
  throw new RingcastError(
    'invalid_topic',
    `There is no channel ${quote(name)}; expected one of ${CHANNELS.join(', ')}`,
  );
}
