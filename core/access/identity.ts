/** Who is on a connection or behind a request. Plain data; it never holds the token. */
export interface Identity {
  readonly kind: 'user' | 'service';
  readonly id: string;
  /** Holds the `pubsub:admin` scope. An admin is also a service. */
  readonly admin: boolean;
  readonly orgId: string | undefined;
  readonly name: string;
  readonly avatarUrl: string | undefined;
  /** The token's `jti`. */
  readonly tokenId: string | undefined;
  readonly issuedAtMs: number | undefined;
  /** `Infinity` for API keys and tokens without `exp`. */
  readonly expiresAtMs: number;
  readonly sessions: readonly string[];
  readonly sharedSessions: readonly string[];
  readonly agents: readonly string[];
  readonly spaces: readonly string[];
  readonly rooms: readonly string[];
  /** Direct grants, as topic patterns. They bound a service and extend a user. */
  readonly grants: { readonly subscribe: readonly string[]; readonly publish: readonly string[] } | undefined;
}

export type Action = 'subscribe' | 'publish' | 'cancel' | 'run';

/** Decides what an identity may do with a concrete topic. */
export interface AccessPolicy {
  /**
   * Answers without a promise whenever the token and the rules suffice, as this is on the publish path.
   * The promise rejects with `unavailable` when an outside authority cannot be asked, and with `token_revoked`.
   */
  allows(identity: Identity, action: Action, topic: string): boolean | Promise<boolean>;
  /** False where the topic's rule says `presence: false`. */
  hasPresence(topic: string): boolean;
}
