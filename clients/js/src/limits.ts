// The client's fixed times and bounds. A file with no imports has its constants inlined by a minifier.

export const MAX_PENDING_CALLS = 10_000;
export const MAX_RECENT_TOPICS = 20;
/** An address that has never answered as Ringcast, and has answered as something else this long, is wrong. */
export const WRONG_ADDRESS_MS = 5000;
/** A link that lasted this long resets the backoff. One that is dropped at once does not. */
export const STABLE_MS = 5000;
export const RENEW_INTERVAL_MS = 5000;
export const MAX_TOKEN_REFUSALS = 3;
/** How long a handshake may take where there is SSE to fall back on. */
export const FALLBACK_AFTER_MS = 4000;
/** How long a link has to show life once the device has woken. */
export const PROBE_MS = 3000;
export const CLOCK_TICK_MS = 1000;
/** A tick this late was held up by sleep, or by a frozen page. */
export const ASLEEP_MS = 5000;
/** Half the time for which a server remembers an idempotency key by default. */
export const MAX_RESEND_AGE_MS = 300_000;
/** A publisher that adds this many calls while its backlog drains would never catch up one at a time. */
export const MAX_ADDED_WHILE_PACED = 100;
/** A backend that pipes comes back to a restarted host within this time, and writes its answer again. */
export const REBUILD_WAIT_MS = 3000;
