import type { Session } from '../session.ts';
import type { PartitionState } from './operations.ts';

/**
 * What a shard can attest of a partition's past, which goes with each call. From it, `partition.lua`
 * tells whether Redis still has all that it acknowledged, even where its processes have no names.
 */
export class Witness {
  /** The last session to be answered, if only with `wait`. */
  #answered: Session | undefined;
  /** The last call that ran. */
  #last: { session: Session; call: { sequence: number; generation: number; at: number } } | undefined;

  testimony(session: Session): object {
    const last = this.#last;
    return {
      node: session.nodeId,
      isNewLink: session !== this.#answered,
      ran: last && { ...last.call, isSameLink: last.session === session },
    };
  }

  answered(session: Session): void {
    this.#answered = session;
  }

  ran(session: Session, sequence: number, { generation, now }: PartitionState): void {
    this.#last = { session, call: { sequence, generation, at: now } };
  }
}
