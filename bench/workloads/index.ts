import { connections } from './connections.ts';
import { joining } from './joining.ts';
import { light } from './light.ts';
import { ring } from './ring.ts';
import { scale, shards } from './scaling.ts';
import { broadcast, pipes, sse, tokens } from './throughput.ts';

export const WORKLOADS = [broadcast, sse, tokens, pipes, shards, ring, light, connections, joining, scale];
