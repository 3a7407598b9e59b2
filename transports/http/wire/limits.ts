/** Tokens with many claims, and cursors over many topics, outgrow Node's 16 KiB. */
export const MAX_HEADER_BYTES = 64 * 1024;
