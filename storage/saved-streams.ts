import type { LogSource, SavedStream } from '../actors/bridge/journal.ts';
import { ByteReader } from '../core/bytes/byte-reader.ts';
import type { ByteWriter } from '../core/bytes/byte-writer.ts';
import type { History } from '../core/history/history.ts';
import type { StreamTag } from '../core/message.ts';
import type { Fence } from '../core/streams/fence.ts';
import { type SavedLog, StreamLog } from '../core/streams/stream-log.ts';
import type { Stretch } from '../core/streams/stretches.ts';
import type { Changes, SaveMode } from './changes.ts';
import { KIND, type LoadedRow } from './rows.ts';

/** What a row takes besides its topic and its body: in SQLite, and as an id in memory. */
const ROW_OVERHEAD_BYTES = 32;
/** An open stream is joined once its rows take this many times what its log is charged. So joining at most doubles what is written. */
const MAX_ROWS_TO_LOG = 2;

/** One stream's rows, and how far they go. */
interface Segments {
  readonly log: StreamLog;
  readonly generation: number;
  readonly ids: number[];
  rowBytes: number;
  saved: SavedLog;
  savedStretches: number;
  offset: number;
}

/** What a stream has besides its log. It changes only with a message that is no delta, or is another producer's. */
interface State {
  readonly fence: Fence | undefined;
  readonly cancelUnwatchedMs: number | undefined;
  readonly expiresAt: number | undefined;
  /** Those that have begun since the previous row. */
  readonly stretches?: Stretch[];
}

/** The rows of one topic's streams. An open stream gains one in each batch, until it ends or they outgrow it. */
export class SavedStreams {
  readonly #changes: Changes;
  readonly #source: LogSource;
  readonly #byId = new Map<string, Segments>();
  #cancelUnwatchedMs: Map<string, number> | undefined;

  constructor(changes: Changes, source: LogSource) {
    this.#changes = changes;
    this.#source = source;
  }

  /** `rows` are in the order in which they were added. */
  load({ topic, epoch }: History, rows: readonly LoadedRow[]): { logs: StreamLog[]; streams: SavedStream[] } {
    const streams = new Map<string, SavedStream>();
    for (const row of rows) {
      const input = new ByteReader(row.body);
      const id = input.text();
      const segments = this.#byId.get(id) ?? this.#begin(new StreamLog(topic, epoch, id));
      const { log } = segments;
      segments.saved = log.load(input);
      segments.offset = log.lastOffset;
      segments.ids.push(row.id);
      segments.rowBytes += ROW_OVERHEAD_BYTES + topic.length + row.body.length;
      if (input.index === row.body.length) continue;
      const {
        fence,
        cancelUnwatchedMs = 0,
        expiresAt = Infinity,
        stretches = [],
      } = JSON.parse(row.body.toString('utf8', input.index)) as State;
      log.expiresAt = expiresAt;
      log.owner = fence?.owner ?? log.owner;
      for (const stretch of stretches) segments.savedStretches = log.stretches.push(stretch);
      this.opened({ id, cancelUnwatchedMs });
      if (fence) streams.set(id, { id, fence, cancelUnwatchedMs });
    }
    return { logs: Array.from(this.#byId.values(), ({ log }) => log), streams: [...streams.values()] };
  }

  opened({ id, cancelUnwatchedMs }: Omit<StreamTag, 'producer'>): void {
    if (cancelUnwatchedMs === 0) this.#cancelUnwatchedMs?.delete(id);
    else (this.#cancelUnwatchedMs ??= new Map<string, number>()).set(id, cancelUnwatchedMs);
  }

  /**
   * Joining waits for a tidying, so that the rows of many streams, which share their pages, go together. The last
   * batch has each open stream anew, since a start may have changed its fence.
   */
  save(mode: SaveMode): void {
    const { history } = this.#source;
    for (const segments of this.#byId.values()) {
      const { log, generation, ids, rowBytes } = segments;
      const isOpen = log.status === 'streaming';
      const isScattered = ids.length > 1 && (!isOpen || rowBytes > log.sizeBytes * MAX_ROWS_TO_LOG);
      const isJoined = mode !== 'new' && (isScattered || (isOpen && mode === 'last'));
      if (isJoined || history.stream(log.id) !== log || log.generation !== generation) this.#remove(segments);
    }
    for (const log of history.streams()) {
      const segments = this.#byId.get(log.id) ?? this.#begin(log);
      if (segments.offset === log.lastOffset) continue;
      const id = this.#changes.add(KIND.stream, history.topic, (out) => {
        const start = out.length;
        this.#write(out, segments);
        segments.rowBytes += ROW_OVERHEAD_BYTES + history.topic.length + out.length - start;
      });
      segments.ids.push(id);
      segments.offset = log.lastOffset;
    }
    for (const id of this.#cancelUnwatchedMs?.keys() ?? [])
      if (history.stream(id)?.status !== 'streaming') this.#cancelUnwatchedMs!.delete(id);
  }

  clear(): void {
    for (const segments of this.#byId.values()) this.#remove(segments);
  }

  #begin(log: StreamLog): Segments {
    const saved = { channels: 0, textBytes: 0, markBytes: 0, wholes: 0 };
    const segments = {
      log,
      generation: log.generation,
      ids: [],
      rowBytes: 0,
      saved,
      savedStretches: 0,
      offset: 0,
    };
    this.#byId.set(log.id, segments);
    return segments;
  }

  #remove({ log, ids }: Segments): void {
    for (const id of ids) this.#changes.remove(id);
    this.#byId.delete(log.id);
  }

  #write(out: ByteWriter, segments: Segments): void {
    const { log, saved, ids } = segments;
    const { wholes } = saved;
    const stretches = log.stretches.slice(segments.savedStretches);
    segments.savedStretches = log.stretches.length;
    out.reserve(2 + log.id.length * 3);
    out.text(log.id);
    log.save(out, saved);
    if (saved.wholes === wholes && stretches.length === 0 && ids.length > 0) return;
    const text = JSON.stringify({
      fence: this.#source.fenceOf(log.id),
      cancelUnwatchedMs: this.#cancelUnwatchedMs?.get(log.id),
      expiresAt: log.status === 'streaming' ? undefined : log.expiresAt,
      stretches,
    } satisfies State);
    out.reserve(text.length * 3);
    out.utf8(text);
  }
}
