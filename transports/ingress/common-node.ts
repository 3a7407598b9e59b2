import { Redis } from 'ioredis';
import { type Endpoint, nameOf, type RedisAddress } from '../../redis/address.ts';
import { orIfRefused, type RedisAccess, serverOptions } from '../../redis/connect.ts';
import { describeServer } from '../../redis/server-info.ts';

type SlotRange = [first: number, last: number, ...nodes: [host: string | null, port: number, id: string][]];

interface ClusterNode extends Endpoint {
  readonly id: string;
  readonly isMaster: boolean;
}

/**
 * Finds the server at which every host listens. A cluster relays each publish to all its nodes, but in
 * no one order, and a name in the URL may lead to any of them. So a host joins the node that has the
 * most listeners; and where there are none yet, all hosts choose alike.
 */
export class CommonNode {
  readonly #access: RedisAccess;
  readonly #address: RedisAddress;
  readonly #channel: string;
  /** The URL's hosts, in an order that does not depend on how they were written. */
  readonly #seeds: Endpoint[];
  /** Who else may be asked for the layout. */
  #known: Endpoint[] = [];

  /** Every listener subscribes to `channel`. */
  constructor(access: RedisAccess, address: RedisAddress, channel: string) {
    this.#access = access;
    this.#address = address;
    this.#channel = channel;
    this.#seeds = address.endpoints.toSorted(
      (one, other) => one.host.localeCompare(other.host) || one.port - other.port,
    );
  }

  async find(): Promise<Endpoint> {
    return (this.#address.shape !== 'sentinel' && (await this.#choose())) || this.#seeds[0]!;
  }

  /** The same, for a host that listens already. Answers with nothing where there is no choice of nodes. */
  async findAmongPeers(): Promise<Endpoint | undefined> {
    return this.#known.length > 0 ? this.#choose() : undefined;
  }

  async #choose(): Promise<Endpoint | undefined> {
    const nodes = await this.#layout();
    const answers = await Promise.allSettled(nodes.map((node) => this.#listenersAt(node)));
    // No cluster; or one whose own addresses mean nothing here, as behind a forwarded port.
    if (answers.every(({ status }) => status === 'rejected')) return undefined;
    this.#known = nodes;
    const counts = answers.map((answer) => (answer.status === 'fulfilled' ? answer.value : -1));
    const most = Math.max(...counts);
    // The others may be at the master that this host cannot reach, until the cluster calls it failed.
    for (const [at, answer] of answers.entries())
      if (most === 0 && nodes[at]!.isMaster && answer.status === 'rejected' && !isGone(answer.reason))
        throw answer.reason;
    return nodes[counts.indexOf(most)]!;
  }

  /** Asks one server something, on a connection of its own. */
  async ask<Answer>(endpoint: Endpoint, question: (redis: Redis) => Promise<Answer>): Promise<Answer> {
    let cause: unknown;
    const redis = this.connect(endpoint).on('error', (error) => (cause ??= error));
    try {
      await redis.connect();
      return await question(redis);
    } catch (error) {
      throw cause ?? error;
    } finally {
      redis.disconnect();
    }
  }

  /** A client that has yet to `connect`, and that never reconnects. */
  connect(endpoint: Endpoint): Redis {
    return new Redis({
      ...serverOptions(this.#access, this.#address, endpoint),
      commandTimeout: this.#access.redisTimeout,
    });
  }

  /** The nodes that have not failed, in order of preference. None if this is no cluster. */
  async #layout(): Promise<ClusterNode[]> {
    const nodes = await Promise.any(
      [...this.#seeds, ...this.#known].map((informant) =>
        this.ask(informant, (redis) => liveNodes(redis, informant)),
      ),
    ).catch((error: AggregateError) => {
      throw error.errors[0];
    });
    // Earlier releases listen at the URL's first host, whoever else does.
    const rank = (node: ClusterNode): number =>
      nameOf(node) === nameOf(this.#seeds[0]!) ? 0 : node.isMaster ? 1 : 2;
    return nodes.sort((one, other) => rank(one) - rank(other) || (one.id < other.id ? -1 : 1));
  }

  #listenersAt(node: Endpoint): Promise<number> {
    return this.ask(node, async (redis) => {
      const answer = await redis.pubsub('NUMSUB', this.#channel).catch(orIfRefused([]));
      return Number(answer[1] ?? 0);
    });
  }
}

async function liveNodes(redis: Redis, informant: Endpoint): Promise<ClusterNode[]> {
  if ((await describeServer(redis)).mode === 'standalone') return [];
  const ranges = (await redis.call('cluster', 'slots').catch(orIfRefused([]))) as SlotRange[];
  const states = String(await redis.call('cluster', 'nodes').catch(orIfRefused('')));
  const failed = new Set(states.match(/^\S+(?= \S+ \S*\bfail\b)/gm));
  const nodes = ranges.flatMap(([, , ...servers]) =>
    servers.map(([host, port, id], at) => ({ host: host || informant.host, port, id, isMaster: at === 0 })),
  );
  return [...new Map(nodes.map((node) => [node.id, node])).values()].filter(({ id }) => !failed.has(id));
}

function isGone(cause: unknown): boolean {
  return (cause as NodeJS.ErrnoException).code === 'ECONNREFUSED';
}
