/** A message as a publisher or reader knows it. Its timestamp tells apart two landings of one key. */
export interface Sighting {
  topic: string;
  /** `publisher:number`. */
  key: string;
  epoch: string;
  offset: number;
  timestamp: number;
}

/** A reader was told, at this time, that messages of a topic, or of any, may be missing. */
export interface Gap {
  gap: string;
  at: number;
}

/** What the clients saw. Every reader read every topic from before the first publish to after the last. */
export interface Testimony {
  acknowledged: Sighting[];
  /** Keys that were sent more than once. */
  retried: Set<string>;
  readers: Map<string, (Sighting | Gap)[]>;
}

/** An answer that was piped through an SDK, and each state of it that a reader was shown. */
export interface PipedAnswer {
  id: string;
  text: string;
  /** The pipe's status, or why it failed. */
  outcome: string;
  shown: { status: string; text: string; at: number }[];
  /** The reader was told of a gap before it had the ending. */
  hadGap: boolean;
}

export interface Violation {
  kind: 'loss' | 'repeat' | 'order';
  detail: string;
}

type Events = (Sighting | Gap)[];

const isMessage = (event: Sighting | Gap): event is Sighting => !('gap' in event);
const landing = ({ key, timestamp }: Sighting) => `${key}@${timestamp}`;
const place = ({ epoch, offset }: Sighting) => `${epoch}/${offset}`;

export function check({ acknowledged, retried, readers }: Testimony): Violation[] {
  const violations: Violation[] = [];
  const everyMessage = [...acknowledged, ...[...readers.values()].flat().filter(isMessage)];
  for (const [topic, sightings] of Map.groupBy(everyMessage, ({ topic }) => topic)) {
    const report = (kind: Violation['kind'], who: string, details: Iterable<string>) => {
      for (const detail of details) violations.push({ kind, detail: `${who} in ${topic}: ${detail}` });
    };
    const owed = acknowledged.filter((message) => message.topic === topic);
    const orders: [string, Sighting[]][] = [];
    report('order', 'everyone', contestedPlaces(sightings));
    for (const [name, all] of readers) {
      const events = all.filter((event) =>
        isMessage(event) ? event.topic === topic : event.gap === topic || event.gap.includes('*'),
      );
      const messages = events.filter(isMessage);
      report('loss', name, unannouncedLosses(owed, events));
      report('repeat', name, repeats(messages, retried));
      report('order', name, inversions(messages));
      for (const [other, theirs] of orders)
        report('order', `${name} and ${other}`, disagreements(messages, theirs));
      orders.push([name, messages]);
    }
  }
  return violations;
}

/** Every answer completes. Its text only grows, unless Redis has lost something and it is rebuilt. */
export function* checkAnswers(answers: PipedAnswer[], harmedAt: number): Generator<string> {
  for (const { id, text, outcome, shown, hadGap } of answers) {
    const last = shown.at(-1);
    if (outcome !== 'completed') yield `${id} did not complete: ${outcome}`;
    if (last?.status === 'completed' ? last.text !== text : !hadGap)
      yield `${id} was left as ${JSON.stringify(last)}`;
    if (!hadGap && shown.some((state) => !text.startsWith(state.text))) yield `${id} had a hole or a repeat`;
    if (
      shown.some((state, index) => state.at < harmedAt && state.text.length < shown[index - 1]?.text.length)
    )
      yield `${id} was reset before Redis had lost anything`;
  }
}

/** A gap excuses only what was published between the message before it and its own arrival. */
function* unannouncedLosses(owed: Sighting[], events: Events): Generator<string> {
  const seen = new Set(events.filter(isMessage).map(landing));
  const excused: [from: number, to: number][] = [];
  let last: Sighting | undefined;
  let isTold = false;
  for (const event of events) {
    if (isMessage(event)) {
      const follows =
        last === undefined
          ? event.offset === 1
          : event.epoch === last.epoch && event.offset <= last.offset + 1;
      if (!follows && !isTold) yield `${place(event)} came after ${last && place(last)} with no gap`;
      [last, isTold] = [event, false];
    } else {
      excused.push([last?.timestamp ?? 0, event.at]);
      isTold = true;
    }
  }
  for (const message of owed) {
    if (seen.has(landing(message))) continue;
    if (!excused.some(([from, to]) => from <= message.timestamp && message.timestamp <= to))
      yield `${message.key} was acknowledged as ${place(message)} and never came`;
  }
}

/** A retry may land again only where Redis lost the first landing, and so its key, with their epoch. */
function* repeats(messages: Sighting[], retried: Set<string>): Generator<string> {
  const earlier = new Map<string, Sighting>();
  for (const message of messages) {
    const first = earlier.get(message.key);
    const isNewLanding =
      first &&
      retried.has(message.key) &&
      first.epoch !== message.epoch &&
      first.timestamp !== message.timestamp;
    if (first && !isNewLanding) yield `${message.key} came as ${place(first)} and as ${place(message)}`;
    earlier.set(message.key, message);
  }
}

function* inversions(messages: Sighting[]): Generator<string> {
  const latest = new Map<string, number>();
  for (const message of messages) {
    const [publisher, number] = message.key.split(':');
    for (const [sequence, value] of [
      [publisher, Number(number)],
      [message.epoch, message.offset],
    ] as const) {
      if (value < (latest.get(sequence) ?? 0))
        yield `${message.key} at ${place(message)} came after a later one of ${sequence}`;
      latest.set(sequence, value);
    }
  }
}

function* disagreements(mine: Sighting[], theirs: Sighting[]): Generator<string> {
  const ranks = new Map(theirs.map((message, rank) => [landing(message), rank]));
  let latest = -1;
  for (const message of mine) {
    const rank = ranks.get(landing(message)) ?? latest;
    if (rank < latest) yield `${message.key} has different predecessors`;
    latest = rank;
  }
}

function* contestedPlaces(sightings: Sighting[]): Generator<string> {
  for (const [where, claims] of Map.groupBy(sightings, place))
    if (new Set(claims.map(landing)).size > 1) yield `${where} is several messages`;
}
