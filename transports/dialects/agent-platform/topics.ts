import type { Identity } from '../../../core/access/identity.ts';
import { RingcastError } from '../../../core/errors.ts';
import type { Filter } from '../../../core/filter.ts';
import { topicSegment } from '../../../core/topic.ts';

export const CHANNELS = ['executions', 'agents', 'notifications', 'billing'] as const;

export type Channel = (typeof CHANNELS)[number];
export type Filters = NonNullable<Filter['data']>;

/** Where a user's executions of one agent are streamed. Without an organization they are private. */
export function executionTopic({ id, orgId }: Identity, agentId: string): string {
  const [agent, user] = [topicSegment(agentId), topicSegment(id)];
  return orgId === undefined
    ? `user.${user}.executions.${agent}`
    : `executions.${topicSegment(orgId)}.${agent}.${user}`;
}

/** The topics and wildcards behind a channel, no wider than its filters need. */
export function topicsOf({ id, orgId }: Identity, channel: Channel, filters: Filters): string[] {
  const own = channel === 'notifications' ? [`user.${topicSegment(id)}.notifications`] : [];
  if (orgId === undefined && own.length > 0) return own;
  if (orgId === undefined)
    throw new RingcastError('forbidden', `The channel "${channel}" needs a token with an org_id`);
  const org = topicSegment(orgId);
  const narrowed = (value: unknown): string =>
    typeof value === 'string' && value !== '' ? topicSegment(value) : '*';
  const streams =
    channel === 'executions'
      ? [`executions.${org}.${narrowed(filters.agent_id)}.${narrowed(filters.user_id)}`]
      : [];
  return [`org.${org}.${channel}`, ...own, ...streams];
}
