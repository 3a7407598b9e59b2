import { answersSdk } from './answers-sdk.ts';
import { answers, answersCost, answersDisk, answersHosts } from './answers.ts';
import { connections } from './connections.ts';
import { joining } from './joining.ts';
import { light } from './light.ts';
import { restart } from './restart.ts';
import { ring } from './ring.ts';
import { scale, shards } from './scaling.ts';
import { broadcast, pipes, sse, tokens } from './throughput.ts';

export const ANSWER_WORKLOADS = [answers, answersHosts, answersCost, answersSdk];

export const WORKLOADS = [
  ...ANSWER_WORKLOADS,
  answersDisk,
  restart,
  broadcast,
  sse,
  tokens,
  pipes,
  shards,
  ring,
  light,
  connections,
  joining,
  scale,
];
