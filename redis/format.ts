/* What the hosts and the script must agree on. docs/redis.md describes the keys. */

/** Part of every key and channel, so that hosts with different formats never read each other's data. */
export const FORMAT_VERSION = 1;

/** The slots that a cluster's topics are spread over. A single Redis has one partition. */
export const CLUSTER_PARTITIONS = 32;

/** A topic that has been silent for this long since its last announcement is announced again. */
export const ANNOUNCE_INTERVAL_MS = 10_000;

/** How often a host says again what it holds and follows, which keeps those keys from expiring. */
export const REFRESH_INTERVAL_MS = 30_000;

/** Names in one page of the directory. */
export const PAGE_NAMES = 1000;

/** A frame: kind, epoch, (last) offset, timestamp, tick, head, body. Numbers are little-endian doubles. */
export const FRAME_LAYOUT = '<Bc8dddI4c0I4c0';
/**
 * `changed` asks for a reading. With a holder as its head it is about that holder's claim instead, and only a host
 * that knows nothing of claims reads: its body is then a grant, or empty for a revocation. A `checkpoint` is a bundle
 * followed by the age of each message, in 16 bits: how many ms before the frame's timestamp it was written.
 */
export const FRAME = {
  entry: 1,
  transient: 2,
  member: 3,
  left: 4,
  signal: 5,
  changed: 6,
  checkpoint: 7,
} as const;

/** How long the script honours a claim. Less than `ANNOUNCE_INTERVAL_MS`, and few enough for 16 bits. */
export const CLAIM_LIFE_MS = 8000;
/** What is published of a call's spool records begins with their timestamp, their tick and their holder. */
export const SPOOL_HEADER_LAYOUT = '<dds';
/**
 * Before each record's body: its claim's number, and how many messages the claim had before it. Then where the
 * claim's previous record is: its time in ms after the grant, how many calls ago, and its place in that call's
 * records. Last, the mark of its head, and the body's length.
 */
export const SPOOL_RECORD_LAYOUT = '<I4I2I2I2I4c1I2';
export const SPOOL_RECORD = {
  number: 0,
  before: 4,
  previousMs: 6,
  callsAgo: 8,
  previousAt: 10,
  mark: 14,
  length: 15,
  body: 17,
} as const;

/** An append's result: verdict, epoch, offset, timestamp. */
export const RESULT_LAYOUT = '<Bc8dd';
export const RESULT_BYTES = 25;
/** By verdict. 0 is success. */
export const REFUSALS = [undefined, 'lost', 'cancelled', 'superseded', 'ended', 'foreign', 'share'] as const;

/** For `mayOpen`, see `mayOpenUnannounced`. */
export const APPEND_FLAG = {
  transient: 1,
  keyed: 2,
  bundled: 4,
  streamed: 8,
  needsFence: 16,
  mayOpen: 32,
} as const;
/** What a message does to its stream. `regenerating` is an opening that a stop does not bar. */
export const STEP = {
  content: 0,
  opening: 1,
  completed: 2,
  failed: 3,
  cancelled: 4,
  regenerating: 5,
} as const;
/**
 * The first character of a message's head. `reset` is an opening that the fence has made into one. The body
 * of a `bundle` begins with the number of its messages and the end of each, as 32-bit integers.
 */
export const HEAD_MARK = { asSent: '=', reset: 'R', bundle: 'B' } as const;
