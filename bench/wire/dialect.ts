import type { Link, LinkListener } from './link.ts';
import { BLANK_STAMP, type Template } from './stamp.ts';

/** How to talk to one kind of server. Everything else in the generator is the same for all. */
export interface Dialect {
  /** Resolves once subscriber number `index` will receive what is published to `topics`. */
  subscribe(topics: string[], index: number, listener: LinkListener): Promise<Link>;
  /** Whether a publishing connection serves only the topic it was opened for. */
  publisherPerTopic: boolean;
  openPublisher(topic: string, listener: LinkListener): Promise<Link>;
  template(topic: string): Template;
}

const ENVELOPE_BYTES = 200;

/** A JSON payload that comes to 200 bytes once a server has put `addedBytes` around it. */
export function paddedPayload(addedBytes: number): string {
  const text = BLANK_STAMP.padEnd(ENVELOPE_BYTES - addedBytes - '{"text":""}'.length, 'x');
  return JSON.stringify({ text });
}
