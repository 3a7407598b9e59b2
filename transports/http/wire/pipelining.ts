import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Turns, WORK_MS } from '../../../actors/turns.ts';
import { Pacer } from '../../pacer.ts';
import { carrierOf } from './tls.ts';

const HEAD_END = Buffer.from('\r\n\r\n');
const HEADS_PER_SLICE = 4;
const SLICES_PER_TURN = 16;
/** Browsers do not pipeline. Whoever does and is no service, with a token or without, shares one user's time. */
const PIPELINERS = '{"type":"user"}';
const slices = new Pacer(SLICES_PER_TURN);

const serviceSockets = new WeakSet<Duplex>();

/** A socket that has shown a service's token is read without turns. */
export function trust(socket: Duplex): void {
  serviceSockets.add(carrierOf(socket));
}

export function isServices(socket: Duplex): boolean {
  return serviceSockets.has(carrierOf(socket));
}

/**
 * Stands between a socket and the parser that Node's HTTP server has just put on it. One read may hold two thousand
 * pipelined requests, and the parser would take them in one step, from every socket that has such a read.
 * `unanswered` counts the socket's requests. Returns what ends this, for a socket that leaves the server.
 */
export function pacePipelining(socket: Socket, turns: Turns, unanswered: () => number): () => void {
  const parse = socket.listeners('data').at(-1) as (bytes: Buffer) => void;
  let isWaiting = false;
  let hasTurn = false;
  const goOn = (): void => {
    [isWaiting, hasTurn] = [false, true];
    socket.resume();
  };
  const onData = (bytes: Buffer): void => {
    if (isWaiting || (unanswered() > 1 && !hasTurn)) {
      socket.pause().unshift(bytes);
      if (isWaiting) return;
      isWaiting = true;
      const turn = isServices(socket) ? undefined : turns.take(PIPELINERS, HEADS_PER_SLICE * WORK_MS.request);
      return turn ? void turn.then(goOn) : slices.run(goOn);
    }
    hasTurn = false;
    const end = sliceEnd(bytes);
    if (end === bytes.length) return parse(bytes);
    // Paused, or the rest would be emitted at once, ahead of this slice.
    socket.pause().unshift(bytes.subarray(end));
    socket.resume();
    parse(bytes.subarray(0, end));
  };
  socket.off('data', parse).on('data', onData);
  return () => socket.off('data', onData);
}

function sliceEnd(bytes: Buffer): number {
  let end = 0;
  for (let heads = 0; heads < HEADS_PER_SLICE; heads++) {
    const at = bytes.indexOf(HEAD_END, end);
    if (at < 0) return bytes.length;
    end = at + HEAD_END.length;
  }
  return end;
}
