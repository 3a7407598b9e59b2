import { promised } from '../../actors/reply.ts';
import type { Shard } from '../../actors/shard.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';

/**
 * Publishes what the server writes on someone's behalf. The caller has checked the rules and the limits.
 * It is sent before this returns, so calls keep their order.
 */
export function announce({ mailbox }: Shard, draft: Draft): Promise<Stamp> {
  const { topic } = draft;
  const home = mailbox.homeOf(topic);
  return promised((reply) =>
    mailbox.send(home, { kind: 'publish', topic, draft, replyTo: mailbox.expect(home, reply) }),
  );
}
