import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Turns, WORK_MS } from '../../../actors/turns.ts';
import { Pacer, TURN_MS, whileOpen } from '../../pacer.ts';
import { claimedSource } from './first-read.ts';
import { carrierOf } from './tls.ts';

const LINE_END = Buffer.from('\r\n');
const HEADS_PER_SLICE = 4;
/** Each chunk of a body has two, and costs the parser a call however small it is. */
const LINES_PER_SLICE = 256;
const SLICES_PER_TURN = 16;
/** Browsers do not pipeline. Whoever does and is no service, with a token or without, shares one user's time. */
const PIPELINERS = '{"type":"user"}';
const slices = new Pacer(SLICES_PER_TURN, TURN_MS);

const serviceSockets = new WeakSet<Duplex>();

/** A socket that has shown a service's token is read without turns. */
export function trust(socket: Duplex): void {
  serviceSockets.add(carrierOf(socket));
}

export function isServices(socket: Duplex): boolean {
  return serviceSockets.has(carrierOf(socket));
}

export interface SocketRequests {
  unanswered(): number;
  /** Whether the latest has yet to come whole. */
  isInBody(): boolean;
}

/**
 * Stands between a socket and the parser that Node's HTTP server has just put on it. One read may hold two thousand
 * pipelined requests, and the parser would take them in one step, from every socket that has such a read.
 * Even single requests may come on all kept-alive sockets at once, and so take turns by their tokens.
 * Returns what ends this, for a socket that leaves the server.
 */
export function pacePipelining(socket: Socket, turns: Turns, requests: SocketRequests): () => void {
  const parse = socket.listeners('data').at(-1) as (bytes: Buffer) => void;
  let isWaiting = false;
  /** The first request has had one, in order to get here. */
  let hasTurn = true;
  /** What comes next is the rest of a read. */
  let isCut = false;
  const goOn = whileOpen(socket, () => {
    [isWaiting, hasTurn] = [false, true];
    socket.resume();
  });
  const parseSlice = (bytes: Buffer): void => {
    hasTurn = false;
    const end = sliceEnd(bytes);
    isCut = end < bytes.length;
    if (!isCut) return parse(bytes);
    // Paused, or the rest would be emitted at once, ahead of this slice.
    socket.pause().unshift(bytes.subarray(end));
    socket.resume();
    parse(bytes.subarray(0, end));
  };
  const onData = (bytes: Buffer): void => {
    if (isWaiting) return void socket.pause().unshift(bytes);
    const count = requests.unanswered();
    const isTrusted = isServices(socket);
    if (hasTurn || (isTrusted ? count <= 1 : count === 1 && !isCut)) return parseSlice(bytes);
    if (count === 0 && isCut && requests.isInBody()) return discardRest(socket.off('data', onData));
    const isAwaited = count === 1 || (count === 0 && !isCut);
    if (isAwaited && !slices.isFull) return slices.run(() => parseSlice(bytes));
    socket.pause().unshift(bytes);
    isWaiting = true;
    const turn =
      isAwaited || isTrusted ? undefined : turns.take(PIPELINERS, HEADS_PER_SLICE * WORK_MS.request);
    if (turn) void turn.then(goOn);
    else slices.run(goOn, claimedSource(bytes));
  };
  socket.off('data', parse).on('data', onData);
  return () => socket.off('data', onData);
}

/** An answered body is parsed only to keep its socket, and this one is not worth that. The answer must still arrive. */
function discardRest(socket: Socket): void {
  const goOn = whileOpen(socket, () => socket.resume());
  socket.end().on('data', () => {
    socket.pause();
    slices.run(goOn);
  });
}

function sliceEnd(bytes: Buffer): number {
  let end = 0;
  for (let heads = 0, lines = 0; heads < HEADS_PER_SLICE && lines < LINES_PER_SLICE; lines++) {
    const at = bytes.indexOf(LINE_END, end);
    if (at < 0) return bytes.length;
    if (at === end) heads++;
    end = at + LINE_END.length;
  }
  return end;
}
