import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as ws from 'ws';
import { FrameReader } from '../../transports/ws/frame-reader.ts';
import { forSeeds, type Random } from '../support/random.ts';
import { mutate } from './mutate.ts';

const { Receiver, Sender } = ws as any;

function conversation(random: Random, sizes: number[]): Buffer {
  const frames: Buffer[] = [];
  let isText = false;
  const add = (opcode: number, fin: boolean, size: number) => {
    const payload = Buffer.from(Array.from({ length: size }, () => random.below(isText ? 128 : 256)));
    if (isText && size >= 5 && random.chance(0.5)) payload.write('€', random.below(size - 2));
    const generateMask = (mask: Buffer) => mask.writeUInt32BE(random.below(2 ** 32));
    frames.push(
      ...Sender.frame(payload, {
        opcode,
        fin,
        mask: true,
        maskBuffer: Buffer.alloc(4),
        generateMask,
        readOnly: true,
      }),
    );
  };
  for (let message = 0; message < 4; message++) {
    const parts = random.pick([1, 1, 3]);
    isText = random.chance(0.5);
    for (let part = 0; part < parts; part++) {
      add(part === 0 ? (isText ? 1 : 2) : 0, part === parts - 1, random.pick(sizes));
      if (random.chance(0.3)) add(random.pick([9, 10]), true, random.below(20));
    }
  }
  return Buffer.concat(frames);
}

function ours(random: Random, bytes: Buffer, maxMessageBytes: number): string[] {
  const events: string[] = [];
  const reader: FrameReader = new FrameReader({
    maxMessageBytes,
    message(buffer, start, end) {
      events.push(`message ${buffer.toString('hex', start, end)}`);
      reader.isPaused = random.chance(0.3);
    },
    control: (opcode, payload) => events.push(opcode === 8 ? 'stop' : `${opcode} ${payload.toString('hex')}`),
    tooLarge: () => events.push('too large'),
    violation: () => events.push('stop'),
  });
  const resume = () => {
    reader.isPaused = false;
    reader.read();
  };
  for (const piece of random.cut(bytes, random.pick([3, 40, 4000]))) {
    reader.push(piece);
    if (random.chance(0.5)) resume();
  }
  while (reader.isPaused) resume();
  return events;
}

function theirs(bytes: Buffer): string[] {
  const events: string[] = [];
  const receiver = new Receiver({ isServer: true });
  receiver.on('message', (data: Buffer) => events.push(`message ${data.toString('hex')}`));
  receiver.on('ping', (data: Buffer) => events.push(`9 ${data.toString('hex')}`));
  receiver.on('pong', (data: Buffer) => events.push(`10 ${data.toString('hex')}`));
  receiver.on('error', () => {}).write(Buffer.from(bytes));
  return events;
}

test("the frame reader reads what ws's receiver reads, from whole and from damaged input", () =>
  forSeeds(10, (random) => {
    for (let run = 0; run < 150; run++) {
      const bytes =
        run === 0
          ? conversation(random, [65_535, 65_536])
          : mutate(random, conversation(random, [0, 1, 5, 125, 126]));
      const events = ours(random, bytes, 2 ** 53);
      assert.deepEqual(events.slice(0, [...events, 'stop'].indexOf('stop')), theirs(bytes));
    }
  }));

test('a message over the limit is skipped, and those around it are read', () =>
  forSeeds(100, (random) => {
    const bytes = conversation(random, [10, 60, 300]);
    const expected = theirs(bytes)
      .filter((event) => event.startsWith('message'))
      .map((event) => (event.length > 208 ? 'too large' : event));
    assert.deepEqual(
      ours(random, bytes, 100).filter((event) => !/^\d/.test(event)),
      expected,
    );
  }));
