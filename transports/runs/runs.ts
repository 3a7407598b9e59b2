import { setTimeout as sleep } from 'node:timers/promises';
import type { StreamOutcome } from '../../actors/messages.ts';
import { Publisher } from '../../actors/publishing/publisher.ts';
import { forbidden, requireAccess } from '../../actors/readable-topics.ts';
import { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import type { Action, Identity } from '../../core/access/identity.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { jsonBytes, senderOf } from '../../core/message.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Context } from '../context.ts';
import { Run, type RunSettings } from './run.ts';

/** What the run is, a ULID, and whatever a dialect needs to find it again. */
const RUN_ID = /^(?:run|exec|job|upload|chat)_([0-7][0-9A-HJKMNP-TV-Z]{25})(?:_[\w-]{1,64})?$/;
const STOP_WAIT_MS = 500;

export interface RunRequest {
  readonly id: string;
  readonly kind: 'run' | 'execution' | 'space' | 'job' | 'chat';
  readonly topic: string;
  readonly agentId?: string | undefined;
  readonly job?: string;
  /** Both are JSON text, which reaches the backend as it is. */
  readonly inputJson: string;
  readonly contextJson?: string | undefined;
  readonly cancelUnwatchedMs?: number | undefined;
  /** The caller will write the answer itself, and no backend is called. */
  readonly isPiped?: boolean;
}

/** The ULID in a run's id, if it is one. */
export function ulidOfRun(id: string): string | undefined {
  return RUN_ID.exec(id)?.[1];
}

/** The runs that were started on one shard. */
export class Runs {
  readonly #context: Context;
  readonly #settings: RunSettings;
  readonly #active = new Set<Run>();
  #isClosed = false;

  constructor(context: Context, settings: RunSettings) {
    this.#context = context;
    this.#settings = settings;
  }

  get hasBackend(): boolean {
    return this.#settings.backend !== undefined;
  }

  /** Checks the rules and the limits, and opens the run's stream. The caller must dispatch or end the run. */
  async open(identity: Identity, request: RunRequest): Promise<Run> {
    const { shard } = this.#context;
    const { id, kind, topic, agentId, job, cancelUnwatchedMs } = request;
    const settings = this.#settings;
    await this.#admit(identity, request);
    const release = await this.#claimSlot(identity, settings.maxPerUser);
    try {
      if (identity.kind === 'user')
        await shard.mailbox.askTopic({ ask: 'sponsor', topic, streamId: id, by: senderOf(identity) });
      // Both of those may have waited, past a revocation or a reload.
      await requireAccess(shard, identity, actionOf(request), topic);
      const metadata = jsonBytes({ kind, agent_id: agentId ?? null, user_id: identity.id, job });
      // The caller asks, and the backend speaks: its words must not count as the user's own.
      const agent = { ...identity, kind: 'service', id: 'agent' } as const;
      const author = request.isPiped && identity.kind === 'user' ? identity : agent;
      const producer = await StreamProducer.open(shard, {
        topic,
        streamId: id,
        identity: author,
        metadata,
        cancelUnwatchedMs,
      });
      const run = new Run(this.#context, settings, producer, topic, bodyOf(identity, request));
      this.#active.add(run);
      void run.ended.then(() => this.#active.delete(run) && release());
      return run;
    } catch (error) {
      release();
      throw error;
    }
  }

  /** Whoever has started a run may stop it, on any host. Anyone else needs the right to cancel. */
  async cancel(identity: Identity, topic: string, runId: string): Promise<StreamOutcome['status']> {
    const { shard } = this.#context;
    checkTopic(topic, shard.limits.maxTopicLength);
    const mayCancel = await shard.access.allows(identity, 'cancel', topic);
    if (!mayCancel) await requireAccess(shard, identity, 'run', topic);
    if (ulidOfRun(runId) === undefined)
      throw new RingcastError('not_found', `${quote(runId)} is not the id of a run`);
    if (!mayCancel && (await this.#starterOf(topic, runId)) !== identity.id) throw forbidden('cancel', topic);
    return shard.mailbox.askTopic({
      ask: 'cancel',
      topic,
      streamId: runId,
      reason: 'user',
      sender: senderOf(identity),
    });
  }

  /** Ends the runs that cannot outlive this shard. */
  async close(): Promise<void> {
    this.#isClosed = true;
    const runs = [...this.#active];
    for (const run of runs) run.shutDown();
    if (runs.length > 0) await Promise.race([Promise.all(runs.map((run) => run.ended)), sleep(STOP_WAIT_MS)]);
  }

  async #starterOf(topic: string, streamId: string): Promise<unknown> {
    const [opening] = await this.#context.shard.mailbox.askTopic({ ask: 'streamLog', topic, streamId });
    return (JSON.parse(opening!.bytes.toString()) as { data: { metadata?: { user_id?: unknown } } }).data
      .metadata?.user_id;
  }

  async #admit(identity: Identity, request: RunRequest): Promise<void> {
    const { topic, inputJson, contextJson = '', isPiped } = request;
    const { shard } = this.#context;
    const { maxTopicLength, maxMessageBytes } = shard.limits;
    checkTopic(topic, maxTopicLength);
    await requireAccess(shard, identity, actionOf(request), topic);
    if (!isPiped && !this.hasBackend)
      throw new RingcastError('not_found', 'This server starts no runs: AGENT_URL is not set');
    if (this.#isClosed) throw new RingcastError('unavailable', 'The server is stopping');
    if (Buffer.byteLength(inputJson + contextJson) > maxMessageBytes)
      throw new RingcastError('message_too_large', `A run's input may have ${maxMessageBytes} bytes`);
    new Publisher(shard, identity).spend('publish');
  }

  async #claimSlot(identity: Identity, limit: number): Promise<() => void> {
    if (identity.kind === 'service' || limit === 0) return () => {};
    const { quotas } = this.#context.shard;
    const key = `runs:${identity.id}`;
    if (await quotas.claim(key, limit)) return () => quotas.release(key);
    throw new RingcastError('stream_limit', `A user may have ${limit} runs under way`, 1000);
  }
}

function actionOf({ isPiped }: RunRequest): Action {
  return isPiped ? 'publish' : 'run';
}

function bodyOf(
  identity: Identity,
  { id, kind, topic, agentId, inputJson, contextJson = '{}' }: RunRequest,
): string {
  const { orgId = null, name, agents } = identity;
  const caller = { type: identity.kind, id: identity.id, org_id: orgId, name, agents };
  const head = JSON.stringify({ run_id: id, kind, topic, agent_id: agentId ?? null, caller });
  return `${head.slice(0, -1)},"context":${contextJson},"input":${inputJson}}`;
}
