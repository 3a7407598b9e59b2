import type { Retention } from '../history/history.ts';
import { isUser, type Tenant, USER_SHARE } from './shares.ts';

/** The bounds that the actors enforce. docs/configuration.md explains each under its setting. */
export interface Limits extends Retention {
  readonly historyMaxBytes: number;
  readonly replayMaxBytes: number;
  readonly idempotencyWindowMs: number;
  readonly rateLimitService: number;
  readonly rateLimitUser: number;
  readonly maxConnectionsPerUser: number;
  readonly maxConnectionsPerOrg: number;
  readonly maxMessageBytes: number;
  readonly maxJsonDepth: number;
  readonly maxTopicLength: number;
  readonly maxSubscriptions: number;
  readonly maxMatchedTopics: number;
  readonly slowReaderBytes: number;
  readonly slowReadersTotalBytes: number;
  readonly presenceMaxMembers: number;
  readonly authExpiryWarningMs: number;
  readonly streamMaxBytes: number;
  readonly streamMaxOpen: number;
  readonly streamMaxOpenPerTopic: number;
  readonly streamIdleTimeoutMs: number;
  readonly streamMaxDurationMs: number;
  readonly streamResumeGraceMs: number;
}

/** The most history in one answer. A user's must fit in its share of what may wait for readers, with room to spare. */
export function replayBytesFor({ replayMaxBytes, slowReadersTotalBytes }: Limits, tenant: Tenant): number {
  return isUser(tenant)
    ? Math.min(replayMaxBytes, slowReadersTotalBytes * USER_SHARE * 0.75)
    : replayMaxBytes;
}
