import type { IncomingHttpHeaders } from 'node:http';
import type { StreamOutcome } from '../../../actors/messages.ts';
import { StreamProducer } from '../../../actors/publishing/stream-producer.ts';
import type { Identity } from '../../../core/access/identity.ts';
import type { RingcastError } from '../../../core/errors.ts';
import { pick, RawJson, rawMembers } from '../../../core/json/members.ts';
import { draftOf, jsonBytes, type Message, senderOf, SYSTEM_SENDER } from '../../../core/message.ts';
import { type Context, refusalOf } from '../../context.ts';
import { announce } from '../../runs/announce.ts';
import type { Run, RunObserver } from '../../runs/run.ts';
import { dataOf, fieldsOf } from '../fields.ts';
import { SEND_MESSAGE, senderIdOf, spaceTopic, streamIdOf } from './ids.ts';
import { VisibleCall } from './visible-call.ts';

const MAX_AGENT_SPACES = 1000;

export interface SpaceRun {
  readonly run: Run;
  readonly caller: Identity;
  readonly spaceId: string;
  readonly agentEntityId: string;
  readonly visibleTools: readonly string[];
}

/** What only the backend may say of its run. */
export interface Terms {
  readonly visibleTools?: readonly string[];
  /** The agent's other spaces, which are told when it is active. */
  readonly agentSpaces?: readonly string[];
  /** The backend publishes `smartSpace.message` itself. */
  readonly ownMessages?: boolean;
}

/**
 * Copies into a space what its members may see of a run: its life, and the calls of visible tools.
 * Text, reasoning and other tools are never copied, so no route to the space can give them away.
 */
export class Projection implements RunObserver {
  readonly #context: Context;
  readonly #subject: SpaceRun;
  readonly #topic: string;
  readonly #visible: Set<string>;
  readonly #calls = new Map<string, VisibleCall>();
  /** An empty stream. If this host dies, its ending is how the space learns that the run has failed. */
  #lifeline: StreamProducer | undefined;
  /** Where the agent was announced as active. Absent until the backend has taken the run on. */
  #activeIn: string[] | undefined;
  #publishesMessages = true;
  #isFinished = false;
  /** Opening a stream takes a round trip, and what follows must wait for it. */
  #queue: Promise<unknown> = Promise.resolve();
  #failure: RingcastError | undefined;

  constructor(context: Context, subject: SpaceRun) {
    this.#context = context;
    this.#subject = subject;
    this.#topic = spaceTopic(subject.spaceId);
    this.#visible = new Set([SEND_MESSAGE, ...subject.visibleTools]);
  }

  /** Resolves once `run.started` is in the space. With `terms`, the caller is the backend and will pipe. */
  async start(terms?: Terms): Promise<void> {
    const { run } = this.#subject;
    const timer = setInterval(
      () => this.#touch(),
      this.#context.shard.limits.streamIdleTimeoutMs / 4,
    ).unref();
    const started = this.#inTurn(async () => {
      this.#lifeline = await this.#open(run.id, {});
      await this.#publish('run.started', {});
      if (terms === undefined) return run.dispatch(this);
      this.#adopt(terms);
      await run.expectPipe(this);
    });
    run.finally((outcome) => {
      clearInterval(timer);
      void this.#inTurn(() => this.#settleCalls(outcome));
      return this.#inTurn(() => this.#finish(outcome));
    });
    await started;
    if (this.#failure) throw this.#failure;
  }

  accepted(_status: number, headers: IncomingHttpHeaders): void {
    this.#adopt({
      visibleTools: listOf(headers['ringcast-visible-tools']),
      agentSpaces: listOf(headers['ringcast-agent-spaces']),
      ownMessages: headers['ringcast-own-messages'] === 'true',
    });
  }

  message(message: Message): void {
    if (message.streamId !== this.#subject.run.id) return;
    if (message.type === 'stream.reset')
      void this.#inTurn(() => this.#withdraw('The call was withdrawn for a new attempt'));
    else if (message.type.startsWith('tool.')) void this.#inTurn(() => this.#tool(message));
    else if (/^(step\.|part\.update$)/.test(message.type)) void this.#inTurn(() => this.#follow(message));
  }

  /** Nothing of these messages is copied, but they say whether a call stands. */
  #follow(message: Message): void {
    const part = pick(fieldsOf(message, 'part').part, 'type', 'id', 'approval');
    if (message.type === 'step.start') for (const call of this.#calls.values()) call.isOfEarlierStep = true;
    if (message.type === 'step.reset')
      for (const [callId, call] of [...this.#calls])
        if (!call.isOfEarlierStep) this.#abandon(callId, 'The call was withdrawn with its step');
    if (part.type !== 'tool' || !(part.approval instanceof RawJson && part.approval.isObject)) return;
    const call = this.#calls.get(part.id as string);
    if (call) call.lacksApproval = pick(part.approval, 'approved').approved !== true;
  }

  #adopt({ visibleTools = [], agentSpaces = [], ownMessages = false }: Terms): void {
    for (const tool of visibleTools) this.#visible.add(tool);
    this.#publishesMessages = !ownMessages;
    void this.#inTurn(() => this.#activate(agentSpaces.slice(0, MAX_AGENT_SPACES)));
  }

  async #tool(message: Message): Promise<void> {
    const { result, error, ...texts } = fieldsOf(message, 'call_id', 'name', 'content', 'result', 'error');
    const { call_id: callId, name, content } = texts as Record<keyof typeof texts, string>;
    const opens = message.type === 'tool.start' || message.type === 'tool.call';
    if (opens && !this.#calls.has(callId) && this.#visible.has(name)) await this.#begin(callId, name);
    const call = this.#calls.get(callId);
    if (call === undefined) return;
    await call.producer.room();
    if (opens && name !== call.name) this.#abandon(callId, 'The call turned out to be of another tool');
    else if (message.type === 'tool.input') call.input(content);
    else if (message.type === 'tool.call')
      call.called(rawMembers(dataOf(message), ['arguments']).get('arguments'));
    else if (message.type === 'tool.result')
      await (error ? this.#abandon(callId, error) : this.#complete(callId, result));
  }

  async #begin(callId: string, name: string): Promise<void> {
    if (this.#activeIn === undefined) await this.#activate([]);
    const producer = await this.#open(streamIdOf(this.#subject.run.id, callId), { toolName: name });
    this.#calls.set(callId, new VisibleCall(producer, name));
  }

  async #complete(callId: string, reported: unknown): Promise<void> {
    const { shard } = this.#context;
    const { agentEntityId, caller } = this.#subject;
    const call = this.#calls.get(callId)!;
    const given = pick(reported, 'success', 'messageId');
    const isMessage =
      call.name === SEND_MESSAGE && this.#publishesMessages && given.success !== false && call.text !== '';
    const messageId = given.messageId ?? `msg_${shard.newId()}`;
    this.#calls.delete(callId);
    call.complete(reported ?? (isMessage ? { success: true, messageId } : null));
    if (!isMessage) return;
    const message = { streamId: call.producer.streamId, messageId, content: call.text };
    const record = {
      id: messageId,
      ...message,
      entityId: agentEntityId,
      createdAt: new Date(shard.runtime.now()).toISOString(),
    };
    // Sent as the agent, so that its own messages are not unread to it. Only a service may choose that name freely.
    const id = caller.kind === 'service' ? agentEntityId : senderIdOf(agentEntityId);
    const sender = senderOf({ ...caller, kind: 'service', id });
    await this.#publish('smartSpace.message', { ...message, data: record }, sender);
  }

  #abandon(callId: string, error: unknown): void {
    this.#calls.get(callId)!.fail(error);
    this.#calls.delete(callId);
  }

  #withdraw(reason: string): void {
    for (const callId of [...this.#calls.keys()]) this.#abandon(callId, reason);
  }

  /** A backend that relays a model's answer as it is reports no results, so a whole call counts as done. */
  async #settleCalls({ status }: StreamOutcome): Promise<void> {
    for (const [callId, call] of [...this.#calls])
      if (status === 'completed' && call.isCalled && !call.lacksApproval)
        await this.#complete(callId, undefined);
  }

  async #finish(outcome: StreamOutcome): Promise<void> {
    const { status, code } = this.#failure ? { status: 'failed', code: this.#failure.code } : outcome;
    this.#isFinished = true;
    this.#withdraw('The run ended before the call did');
    try {
      // A failure's own message may quote the model's output.
      await this.#publish(
        `run.${status}`,
        status === 'failed' ? { error: { code, message: 'The run failed' } } : {},
      );
      this.#lifeline?.write({ type: 'message.complete' });
    } finally {
      this.#lifeline?.write({ type: 'stream.error', code: 'unavailable', message: 'The run failed' });
    }
    await this.#announceAgent('agent.inactive', this.#activeIn ?? []);
  }

  async #activate(otherSpaces: readonly string[]): Promise<void> {
    if (this.#isFinished) return;
    const { maxTopicLength } = this.#context.shard.limits;
    const known = this.#activeIn ?? [];
    const spaces = [...new Set([this.#subject.spaceId, ...otherSpaces])];
    const added = spaces.filter((id) => !known.includes(id) && spaceTopic(id).length <= maxTopicLength);
    this.#activeIn = [...known, ...added];
    await this.#announceAgent('agent.active', added);
  }

  /** Other spaces are not told the run's id, which names this one. */
  async #announceAgent(type: string, spaceIds: readonly string[]): Promise<void> {
    const { agentEntityId, run, spaceId: activeId } = this.#subject;
    const drafts = spaceIds.map((smartSpaceId) => {
      const data = { runId: smartSpaceId === activeId ? run.id : undefined, agentEntityId, smartSpaceId };
      return draftOf(spaceTopic(smartSpaceId), type, jsonBytes(data), SYSTEM_SENDER, { transient: true });
    });
    await Promise.all(drafts.map((draft) => announce(this.#context.shard, draft)));
  }

  async #publish(type: string, fields: object, sender = SYSTEM_SENDER): Promise<void> {
    const { run, agentEntityId, spaceId } = this.#subject;
    const data = jsonBytes({ runId: run.id, agentEntityId, smartSpaceId: spaceId, ...fields });
    await announce(this.#context.shard, draftOf(this.#topic, type, data, sender));
  }

  #open(streamId: string, fields: object): Promise<StreamProducer> {
    const { run, agentEntityId, caller } = this.#subject;
    const identity = { ...caller, kind: 'service', id: senderIdOf(agentEntityId) } as const;
    const metadata = jsonBytes({ runId: run.id, agentEntityId, ...fields });
    return StreamProducer.open(this.#context.shard, { topic: this.#topic, streamId, identity, metadata });
  }

  #touch(): void {
    this.#lifeline?.touch();
    for (const { producer } of this.#calls.values()) producer.touch();
  }

  /** A step that fails takes the run with it, so that the space is never left with a silent hole. */
  #inTurn(step: () => Promise<void> | void): Promise<unknown> {
    return (this.#queue = this.#queue.then(step).catch((thrown) => {
      const { code, message } = (this.#failure = refusalOf(this.#context, thrown));
      this.#subject.run.fail({ code, message });
    }));
  }
}

function listOf(header: string | string[] | undefined): string[] {
  return String(header ?? '')
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}
