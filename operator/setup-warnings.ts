import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import type { ShardObserver } from '../actors/observer.ts';
import type { ErrorCode } from '../core/errors.ts';

const REPEAT_AFTER_MS = 60_000;
const MAX_CAUSES = 64;

/** The refusals that are more often a mistake in setting up than a client's own fault. */
const MISTAKES: Partial<Record<ErrorCode, RegExp>> = {
  tls_required: /./,
  forbidden: /CORS_ORIGINS/,
  invalid_token: /^(?!.*has expired)/,
  invalid_request: /Upgrade header/,
  not_found: /^WebSocket is served/,
};

/** A browser hides why a connection failed, so the log says it: each cause once a minute. */
export function warnOfMistakes(observer: ShardObserver, log: Logger): void {
  const warnedAt = new LRUCache<string, number>({ max: MAX_CAUSES });
  const others = observer.refused;
  observer.refused = (error) => {
    others?.(error);
    const { code, message } = error;
    if (!MISTAKES[code]?.test(message)) return;
    // What is quoted came from the client, which could otherwise fill the log by varying it.
    const cause = message.replace(/".*"/s, '');
    if (Date.now() - (warnedAt.get(cause) ?? 0) < REPEAT_AFTER_MS) return;
    warnedAt.set(cause, Date.now());
    log.warn({ code, cause: message }, 'A client was refused, perhaps for a mistake in setting up');
  };
}
