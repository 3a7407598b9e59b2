/** A log or a stream's body: its stream id, its first entry's id, a page of frames, and where to go on from. */
export type Source = [id: Buffer, first: Buffer, frames: Buffer, from: Buffer];

/** Where a claim begins, and the other holders that follow its topic. */
export type Grant = [
  epoch: Buffer,
  offset: number,
  grantedAt: number,
  generation: number,
  followers: Buffer[],
];

/** What the script can be asked besides appends, each as its arguments and its answer. */
export interface Operations {
  barrier: [[], number];
  read: [
    [topic: string, epoch: string, offset: number, timestamp: number],
    [
      epoch: Buffer,
      priorEpochs: Buffer,
      head: [
        offset: number,
        timestamp: number,
        tick: number,
        announcedAt: number,
        lostAt: number,
        droppedOffset: number,
        droppedAt: number,
        transientCount: number,
        transientAt: number,
      ],
      sources: Source[],
      transients: Buffer,
      members: [holder: Buffer, members: Buffer[]][],
      whole: Buffer[],
      orphaned: Buffer[],
    ],
  ];
  page: [
    [topic: string, epoch: string, id: string, first: string, from: string, to: string],
    [] | [frames: Buffer, from: Buffer],
  ];
  claim: [[topic: string, number: number, streamId: string, producer: string, head: string], [] | Grant];
  unfollow: [[topic: string], number];
  discard: [[topic: string], number];
  erase: [[topic: string], number];
  signal: [[topic: string, signal: string], number];
  marker: [[topic: string, reader: string, messageId: string], Buffer];
  /** Answers 1 if the topic has become occupied, and -1 if vacant. */
  hold: [
    [topic: string, readers: number, isComplete: boolean, members: Record<string, string>, left: string[]],
    number,
  ];
  renew: [[], [hadLease: number, hasMore: number, vacated: Buffer[]]];
  resign: [[], [hasMore: number, vacated: Buffer[]]];
  names: [[from: string, to: string], Buffer[]];
  /** `next` is 0 on the last page. */
  active: [[after: number], [next: number, topics: Buffer[]]];
  /** `state` is 1 for a topic that has had messages, 2 for one that has only members, and otherwise 0. */
  inspect: [[topics: string[]], [state: number, lostAt: number][]];
  describe: [
    [topics: string[]],
    [
      epoch: Buffer,
      offset: number,
      timestamp: number,
      readersElsewhere: number,
      members: number,
      messages: number,
    ][],
  ];
  shareConnections: [[key: string, count: number], number];
  connectionsElsewhere: [[key: string], number];
  /** Answers with the holders that are to confirm it. */
  post: [[key: string, text: string, keepUntil: number, onlyIfLonger: boolean], Buffer[]];
  /** `fault` is empty if the bulletin has taken effect. */
  confirm: [[id: string, fault: string], number];
  /** Those of the holders that still have a lease and have not confirmed, and one that has failed. */
  /** Those whose lease has not run out. */
  holders: [[], Buffer[]];
  confirmations: [
    [id: string, holders: string[]],
    [silent: Buffer[], failed: [] | [holder: Buffer, fault: Buffer]],
  ];
  /** Answers 1 if they are still stored. */
  touchBulletins: [[], number];
  bulletins: [[cursor: string], [cursor: Buffer, fields: Buffer[]]];
}

/** What every answer says of its partition. Times are by Redis's clock. */
export interface PartitionState {
  readonly now: number;
  readonly generation: number;
  readonly directorySince: number;
  /** Topics that were last active up to this time may have left the directory. */
  readonly forgottenUntil: number;
  /** How many holders have left or been reaped. */
  readonly departures: number;
}

/** Users' text as an argument. Redis's JSON decoder refuses the lone surrogates that it may hold. */
export function opaque(text: string): string {
  return JSON.stringify(text);
}
