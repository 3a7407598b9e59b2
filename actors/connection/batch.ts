import { messagesOf } from '../../core/envelope.ts';
import type { Entry, Message } from '../../core/message.ts';

/** What a topic has sent to a shard since its last flush. */
export class Batch {
  readonly entries: Entry[];
  #messages: Message[] | undefined;

  constructor(first: Entry) {
    this.entries = [first];
  }

  /** For the readers that cannot share one framed batch. Encoded for the first of them, and only then. */
  get messages(): readonly Message[] {
    return (this.#messages ??= this.entries.flatMap(messagesOf));
  }
}
