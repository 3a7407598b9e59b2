import type { Logger } from 'pino';
import { grantsAllow } from '../core/access/grants.ts';
import type { AccessPolicy, Action, Identity } from '../core/access/identity.ts';
import { evaluate, type Question, type Requirement } from '../core/access/requirement.ts';
import { findRule, type Rule } from '../core/access/rules.ts';
import type { RingcastError } from '../core/errors.ts';
import { senderOf } from '../core/message.ts';
import { Webhook, type Inquiry, type WebhookOptions } from './webhook.ts';

export interface PolicyOptions {
  readonly rules: readonly Rule[];
  readonly authzUrl?: string | undefined;
  readonly authzTimeoutMs: number;
  readonly authzCacheMs: number;
  readonly authzSecret?: string | undefined;
  readonly log: Logger;
  readonly turn?: WebhookOptions['turn'];
  /** Why a token is no longer good. A request may have waited long since its token was checked. */
  readonly revocationOf?: (identity: Identity) => RingcastError | undefined;
}

interface Attempt {
  readonly identity: Identity;
  readonly action: Action;
  readonly topic: string;
  readonly segments: readonly string[];
}

type Answer = Question & { readonly allowed: boolean };

/** Decides from direct grants, then the rules, and asks the webhook only for what is still open. */
export class Policy implements AccessPolicy {
  #rules: readonly Rule[];
  readonly #webhook: Webhook | undefined;
  readonly #revocationOf: PolicyOptions['revocationOf'];

  constructor(options: PolicyOptions) {
    const { rules, authzUrl, authzTimeoutMs, authzCacheMs, authzSecret, log, turn } = options;
    this.#rules = rules;
    this.#revocationOf = options.revocationOf;
    this.#webhook = authzUrl
      ? new Webhook({
          url: authzUrl,
          timeoutMs: authzTimeoutMs,
          cacheMs: authzCacheMs,
          secret: authzSecret,
          log,
          turn,
        })
      : undefined;
  }

  setRules(rules: readonly Rule[]): void {
    this.#rules = rules;
  }

  allows(identity: Identity, action: Action, topic: string): boolean | Promise<boolean> {
    const revocation = this.#revocationOf?.(identity);
    if (revocation) return Promise.reject(revocation);
    const { grants } = identity;
    if (identity.kind === 'service') return grants === undefined || grantsAllow(grants, action, topic);
    // A run spends the operator's model budget, which a user's right to publish does not imply.
    if (grants && action !== 'run' && grantsAllow(grants, action, topic)) return true;
    const segments = topic.split('.');
    const requirement = findRule(this.#rules, segments)?.[action] ?? false;
    if (typeof requirement === 'boolean') return requirement;
    return this.#decide(requirement, { identity, action, topic, segments }, []);
  }

  hasPresence(topic: string): boolean {
    return findRule(this.#rules, topic.split('.'))?.presence ?? true;
  }

  /** `answers` holds what this decision has been told, so that it ends even when nothing is cached. */
  #decide(requirement: Requirement, attempt: Attempt, answers: Answer[]): boolean | Promise<boolean> {
    const webhook = this.#webhook;
    const answer = (question: Question) => {
      if (!webhook) return false;
      const told = answers.find(({ relation, id }) => relation === question.relation && id === question.id);
      return told?.allowed ?? webhook.cached(inquiry(attempt, question));
    };
    const verdict = evaluate(requirement, { identity: attempt.identity, segments: attempt.segments, answer });
    if (typeof verdict === 'boolean') return verdict;
    const rules = this.#rules;
    return webhook!.ask(senderOf(attempt.identity), inquiry(attempt, verdict)).then((allowed) => {
      if (rules !== this.#rules || this.#revocationOf?.(attempt.identity))
        return this.allows(attempt.identity, attempt.action, attempt.topic);
      return this.#decide(requirement, attempt, [...answers, { ...verdict, allowed }]);
    });
  }
}

function inquiry({ identity, action, topic }: Attempt, { relation, id }: Question): Inquiry {
  return { user_id: identity.id, org_id: identity.orgId ?? null, relation, id, action, topic };
}
