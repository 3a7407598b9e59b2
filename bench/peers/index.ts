import { centrifugo } from './centrifugo.ts';
import { nats } from './nats.ts';
import { nchan } from './nchan.ts';
import { bun, plainWs, socketIo } from './scripted.ts';

export const PEERS = [plainWs, socketIo, bun, nats, nchan, centrifugo];
