import { decodeTime, encodeTime } from 'ulid';

/*
 * A message id is "msg_" and a ULID whose random part is the message's position:
 *
 *   msg_ 01KCWZ3X8Q 7M2T9RAB 00000016
 *        timestamp  epoch    offset
 *
 * So every host derives the same id, ids sort in the topic's order, and a stream stores none.
 */
export const BASE32 = '0123456789ABCDEFGHJKMNPQRSTVWXYZ';
export const OFFSET_LENGTH = 8;
const ID = /^msg_([0-7][0-9A-HJKMNP-TV-Z]{9})([0-9A-HJKMNP-TV-Z]{8})([0-9A-HJKMNP-TV-Z]{8})$/;

export interface Stamp {
  readonly epoch: string;
  readonly offset: number;
  readonly timestamp: number;
}

/** Forty random bits, as eight characters. */
export function newEpoch(random: () => number): string {
  return encodeTime(Math.floor(random() * 2 ** 40), 8);
}

export function messageId({ timestamp, epoch, offset }: Stamp): string {
  return `msg_${encodeTime(timestamp, 10)}${epoch}${encodeTime(offset, OFFSET_LENGTH)}`;
}

export function parseMessageId(id: string): Stamp | undefined {
  const parts = ID.exec(id);
  if (!parts) return undefined;
  const offset = [...parts[3]!].reduce((value, digit) => value * 32 + BASE32.indexOf(digit), 0);
  return { timestamp: decodeTime(id.slice(4)), epoch: parts[2]!, offset };
}
