import type { LoadedLog, LogSource, TopicJournal } from '../actors/bridge/journal.ts';
import { byFirstOffset } from '../core/history/message-log.ts';
import type { Draft, Position } from '../core/message.ts';
import { isOpeningType } from '../core/streams/events.ts';
import { RESUME_TYPE } from '../core/streams/fence.ts';
import type { Changes, SaveMode } from './changes.ts';
import { KIND, type LoadedRow } from './rows.ts';
import { SavedMessages } from './saved-messages.ts';
import { SavedStreams } from './saved-streams.ts';

/** So many crashes in a row may a reader sleep through, and not be sent again what it has. */
const MAX_PRIOR_EPOCHS = 4;

/** A topic's offset is the latest of its rows and of what it has dropped, so a message changes no head. */
interface Head {
  readonly epoch: string;
  readonly priorEpochs: readonly Position[];
  readonly droppedOffset: number;
  readonly droppedTimestamp: number;
}

/** What the topics of one shard share. */
export interface TopicLedger {
  readonly changes: Changes;
  /** Those that have rows, or will at a clean stop. */
  readonly all: Set<SavedTopic>;
  /** Those with something to save, by name, the longest waiting first. */
  readonly changed: Map<string, SavedTopic>;
}

/** Keeps one topic's rows in step with its history. A message only marks it: the work is done once a batch. */
export class SavedTopic implements TopicJournal {
  /** Since when it has had something to save, on the monotonic clock. */
  changedAt = Infinity;
  readonly #topic: string;
  readonly #ledger: TopicLedger;
  readonly #source: LogSource;
  #head: Head | undefined;
  #headId: number | undefined;
  #messages: SavedMessages | undefined;
  #streams: SavedStreams | undefined;

  constructor(ledger: TopicLedger, topic: string, source: LogSource) {
    this.#topic = topic;
    this.#ledger = ledger;
    this.#source = source;
    ledger.all.add(this);
  }

  entered({ type, stream }: Draft): void {
    if (stream) {
      const streams = this.#savedStreams();
      if (isOpeningType(type) || type === RESUME_TYPE) streams.opened(stream);
    }
    this.#mark();
  }

  /** With `newEpoch`, messages may have been lost after the last that was saved, and their offsets were used. */
  load(rows: readonly LoadedRow[], newEpoch: string | undefined): LoadedLog {
    const ofKind = (kind: number): LoadedRow[] => rows.filter((row) => row.kind === kind);
    const headRow = ofKind(KIND.head)[0]!;
    const head = (this.#head = JSON.parse(headRow.body.toString()) as Head);
    this.#headId = headRow.id;
    this.#source.begin(newEpoch ?? head.epoch);

    const { history } = this.#source;
    const runs = ofKind(KIND.messages).sort((one, other) => byFirstOffset(one.body, other.body));
    const segments = ofKind(KIND.stream);
    const { logs = [], streams = [] } =
      segments.length > 0 ? this.#savedStreams().load(history, segments) : {};
    history.skipTo(head.droppedOffset, head.droppedTimestamp);
    const loaded = history.load(
      runs.map(({ body }) => body),
      logs,
    );
    if (runs.length > 0)
      this.#messages = new SavedMessages(
        this.#ledger.changes,
        history,
        runs.map(({ id }) => id),
        loaded,
      );
    if (newEpoch !== undefined) {
      const prior = { epoch: head.epoch, offset: history.offset };
      this.#head = { ...head, priorEpochs: [prior, ...head.priorEpochs].slice(0, MAX_PRIOR_EPOCHS) };
      this.#mark();
    }
    return { priorEpochs: this.#head.priorEpochs, isWhole: newEpoch === undefined, streams };
  }

  /** A topic that never had a message is worth a row only at a clean stop, for the epoch that its readers know. */
  save(now: number, mode: SaveMode): void {
    const { changes } = this.#ledger;
    if (this.changedAt < Infinity) this.#ledger.changed.delete(this.#topic);
    this.changedAt = Infinity;
    const { history } = this.#source;
    const { topic, epoch, droppedOffset, droppedTimestamp } = history;
    if (history.offset === 0 && this.#head === undefined && mode !== 'last') return;
    const head = this.#head;
    if (
      head?.epoch !== epoch ||
      head.droppedOffset !== droppedOffset ||
      head.droppedTimestamp !== droppedTimestamp
    ) {
      this.#head = { epoch, priorEpochs: head?.priorEpochs ?? [], droppedOffset, droppedTimestamp };
      changes.remove(this.#headId);
      this.#headId = changes.addJson(KIND.head, topic, this.#head);
    }
    if (history.plainMessages.firstRecordOffset < Infinity)
      this.#messages ??= new SavedMessages(changes, history);
    this.#messages?.save(now, mode !== 'new');
    this.#streams?.save(mode);
  }

  clear(): void {
    this.#ledger.all.delete(this);
    this.#ledger.changed.delete(this.#topic);
    this.#ledger.changes.remove(this.#headId);
    this.#messages?.clear();
    this.#streams?.clear();
  }

  #mark(): void {
    if (this.changedAt < Infinity) return;
    this.changedAt = performance.now();
    this.#ledger.changed.set(this.#topic, this);
  }

  #savedStreams(): SavedStreams {
    return (this.#streams ??= new SavedStreams(this.#ledger.changes, this.#source));
  }
}
