import { setTimeout } from 'node:timers/promises';
import { startServer } from '../../server/index.ts';

/** The server under measurement, alone in its process and on one thread, so that its heap is all there is. */

export interface Reading {
  port: number;
  /** JavaScript heap and buffers that survive a full collection. */
  heldBytes: number;
}

const server = await startServer(
  {
    host: '127.0.0.1',
    httpPort: 0,
    wsPort: 0,
    workers: 0,
    jwtSecret: process.argv[2],
    rateLimitService: 0,
    logLevel: 'error',
  },
  {},
);

process.on('disconnect', () => process.exit());
process.on('message', async () => {
  // Buffers are freed by another thread, some time after the objects that own them.
  for (let round = 0; round < 5; round++) await setTimeout(50, gc!());
  const { heapUsed, external } = process.memoryUsage();
  process.send!({ port: server.httpPort, heldBytes: heapUsed + external } satisfies Reading);
});
process.send!('ready');
