/** Longer than the idle timeout of common proxies, so that they close first and no request is lost. */
export const KEEP_ALIVE_MS = 75_000;
/** Tokens with many claims, and cursors over many topics, outgrow Node's 16 KiB. */
export const MAX_HEADER_BYTES = 64 * 1024;
