import { createHash } from 'node:crypto';
import { APPENDS } from './appends.ts';
import { CALL } from './call.ts';
import { DIRECTORY } from './directory.ts';
import { HOLDINGS } from './holdings.ts';
import { PARTITION } from './partition.ts';
import { READS } from './reads.ts';
import { REGISTERS } from './registers.ts';
import { STREAMS } from './streams.ts';
import { TOPIC_LOG } from './topic-log.ts';

/** The one script that the bridge runs. Each part uses the locals of those before it. */
export const SCRIPT = [
  PARTITION,
  TOPIC_LOG,
  DIRECTORY,
  STREAMS,
  APPENDS,
  HOLDINGS,
  READS,
  REGISTERS,
  CALL,
].join('');
export const SCRIPT_SHA = createHash('sha1').update(SCRIPT).digest('hex');
