import { RingcastError } from '../../core/errors.ts';
import { type Claim, isUser, NOBODY, type Shares, type Tenant } from '../../core/limits/shares.ts';
import { type Draft, SYSTEM_SENDER } from '../../core/message.ts';
import { heapBytesOf, type Member } from '../../core/presence.ts';
import type { HeldStream, TopicShares } from './topic-shares.ts';

/** What history spends on a message besides its data. */
const MESSAGE_BYTES = 128;
/** How long a run's stream may take to open once it has been paid for. */
const SPONSOR_WAIT_MS = 30_000;

/** Whom one topic is charged to, and for what. */
export class TopicAccount<Topic> {
  /** Whoever wrote most of what it keeps; before any message, whoever first asked for it. */
  tenant = NOBODY;
  readonly #shares: TopicShares<Topic>;
  readonly #topic: Topic;
  /** By how many bytes `tenant` leads all other writers, as in a majority vote. */
  #lead = 0;
  #ledger: Shares<Topic> | undefined;
  #claim: Claim<Topic> | undefined;
  #sizeBytes = 0;
  /** The open streams that users write or have caused. */
  #streams: Map<string, Claim<HeldStream<Topic>>> | undefined;
  #members: Map<string, Claim<undefined>> | undefined;

  constructor(shares: TopicShares<Topic>, topic: Topic) {
    this.#shares = shares;
    this.#topic = topic;
  }

  /** For a topic with no messages. One that several have asked for is no one user's to lose. */
  askedBy(tenant: Tenant): void {
    this.tenant = this.tenant === NOBODY || this.tenant === tenant ? tenant : SYSTEM_SENDER;
  }

  /** A run's output is charged to the user who started it. */
  payerOf({ sender, stream }: Pick<Draft, 'sender' | 'stream'>): Tenant {
    return (stream && this.#streams?.get(stream.id)?.tenant) ?? sender;
  }

  wrote(writer: Pick<Draft, 'sender' | 'stream'>, dataBytes: number, count = 1): void {
    this.#vote(this.payerOf(writer), dataBytes + count * MESSAGE_BYTES);
  }

  /** What it holds now comes from before a restart. */
  inherit(writers: Iterable<[sender: string, sizeBytes: number]>): void {
    for (const [sender, sizeBytes] of writers) this.#vote(sender, sizeBytes);
  }

  #vote(tenant: Tenant, weight: number): void {
    // The lead is of what is kept, so that old writing is forgotten as history is.
    if (tenant === this.tenant) this.#lead = Math.min(this.#lead, this.#sizeBytes) + weight;
    else if (tenant === SYSTEM_SENDER && this.#lead > 0) return;
    else if ((this.#lead -= weight) < 0) [this.tenant, this.#lead] = [tenant, -this.#lead];
  }

  holdsHistory(sizeBytes: number): void {
    const { history, leastTopicBytes } = this.#shares;
    if (sizeBytes === this.#sizeBytes && this.#ledger === history && this.#claim!.tenant === this.tenant)
      return;
    this.#sizeBytes = sizeBytes;
    this.#hold(history, Math.max(sizeBytes, isUser(this.tenant) ? leastTopicBytes : 1));
  }

  holdsNothing(isIdle: boolean): void {
    this.#hold(isIdle ? this.#shares.idle : undefined, 1);
  }

  /** Why a user may add nothing to history, if it may not. */
  historyRefusal(tenant: Tenant): RingcastError | undefined {
    if (!isUser(tenant) || this.#shares.allowsHistory(tenant)) return undefined;
    return new RingcastError('share_exceeded', 'This user has used its share of HISTORY_MAX_BYTES');
  }

  openingRefusal(tenant: Tenant): RingcastError | undefined {
    if (!isUser(tenant)) return undefined;
    const { openStreams, streamsPerTopic } = this.#shares;
    const refuse = (message: string): RingcastError => new RingcastError('stream_limit', message, 1000);
    if (
      [...(this.#streams?.values() ?? [])].filter((each) => each.tenant === tenant).length >= streamsPerTopic
    )
      return refuse(`A user may have ${streamsPerTopic} open streams in a topic`);
    if (!openStreams.allows(tenant, 1)) return refuse('This user has used its share of STREAM_MAX_OPEN');
    const refusal = this.historyRefusal(tenant);
    return refusal && refuse(refusal.message);
  }

  streamOpened(id: string, tenant: Tenant, now: number): void {
    if (!isUser(tenant) || this.#streams?.has(id)) return;
    const claim = this.#shares.openStreams.claim(
      tenant,
      { topic: this.#topic, id, opensBy: now + SPONSOR_WAIT_MS },
      1,
    );
    (this.#streams ??= new Map<string, typeof claim>()).set(id, claim);
  }

  streamEnded(id: string): void {
    this.#shares.openStreams.release(this.#streams?.get(id));
    if (this.#streams?.delete(id) && this.#streams.size === 0) this.#streams = undefined;
  }

  /** Forgets the streams that never opened. Returns whether any is open or still expected. */
  expectsStreams(isOpen: (id: string) => boolean, now: number): boolean {
    for (const [id, { item }] of this.#streams ?? [])
      if (item.opensBy <= now && !isOpen(id)) this.streamEnded(id);
    return this.#streams !== undefined;
  }

  /** Charges a user for a member's new state, or throws. */
  memberChanging(tenant: Tenant, member: Member): void {
    const { presence } = this.#shares;
    const known = this.#members?.get(member.client_id);
    const sizeBytes = heapBytesOf(member);
    if (!presence.allows(tenant, sizeBytes - (known?.size ?? 0)))
      throw new RingcastError('share_exceeded', "This user's members hold too much status and metadata");
    if (known) presence.resize(known, sizeBytes);
    else (this.#members ??= new Map()).set(member.client_id, presence.claim(tenant, undefined, sizeBytes));
  }

  memberLeft(clientId: string): void {
    this.#shares.presence.release(this.#members?.get(clientId));
    this.#members?.delete(clientId);
  }

  close(): void {
    this.#hold(undefined, 0);
    for (const id of this.#streams?.keys() ?? []) this.streamEnded(id);
    for (const clientId of this.#members?.keys() ?? []) this.memberLeft(clientId);
  }

  #hold(ledger: Shares<Topic> | undefined, size: number): void {
    if (ledger === this.#ledger && this.#claim?.tenant === this.tenant)
      return ledger?.resize(this.#claim, size);
    this.#ledger?.release(this.#claim);
    this.#ledger = ledger;
    this.#claim = ledger?.claim(this.tenant, this.#topic, size);
  }
}
