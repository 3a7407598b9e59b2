import type { Link, LinkListener } from './link.ts';
import { BLANK_STAMP, type Template } from './stamp.ts';

/** How to talk to one kind of server. Everything else in the generator is the same for all. */
export interface Dialect {
  /** Resolves once subscriber number `index` will receive what is published to `topics`. */
  subscribe(topics: string[], index: number, listener: LinkListener): Promise<Link>;
  /** Whether a publishing connection serves only the topic it was opened for. */
  publisherPerTopic: boolean;
  /** How many connections share the answers, where one is not enough to keep the server busy. */
  publishers?: number;
  openPublisher(topic: string, listener: LinkListener): Promise<Link>;
  /** `payload` is JSON with blank stamps. By default it has one, and comes to 200 bytes as delivered. */
  template(topic: string, payload?: string): Template;
  /** For a server that takes a provider's response as it is. Any other gets answers as messages. */
  openAnswers?(listener: LinkListener): Promise<AnswerWriter>;
}

/** A backend's way of sending models' answers to one kind of server. Answer number n goes to topic n. */
export interface AnswerWriter {
  /** Whether tokens gather before they are written. If not, they come one at a time. */
  readonly gathers: boolean;
  open(answer: number): Promise<void>;
  /** `count` tokens that travel together, numbered from `first` in steps of `stride`. */
  write(answer: number, first: number, stride: number, count: number): void;
  /** Sends what has been written. */
  flush(): void;
  end(answer: number): Promise<void>;
  close(): void;
}

const ENVELOPE_BYTES = 200;

/** A JSON payload that comes to 200 bytes once a server has put `addedBytes` around it. */
export function paddedPayload(addedBytes: number): string {
  const text = BLANK_STAMP.padEnd(ENVELOPE_BYTES - addedBytes - '{"text":""}'.length, 'x');
  return JSON.stringify({ text });
}
