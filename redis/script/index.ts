import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { BASE32 } from '../../core/message-id.ts';
import { SYSTEM_SENDER } from '../../core/message.ts';
import { EARLY_STOP_MS, MAX_SHUT_OUT, MAX_STOP_BYTES, RESUME_TYPE } from '../../core/streams/fence.ts';
import {
  ANNOUNCE_INTERVAL_MS,
  APPEND_FLAG,
  CLAIM_LIFE_MS,
  FRAME,
  FRAME_LAYOUT,
  HEAD_MARK,
  PAGE_NAMES,
  REFRESH_INTERVAL_MS,
  REFUSALS,
  RESULT_LAYOUT,
  SPOOL_HEADER_LAYOUT,
  SPOOL_RECORD_LAYOUT,
  STEP,
} from '../format.ts';

/** Redis has no `require`, so the files are joined. Each uses the locals of those before it. */
const FILES = [
  'partition.lua',
  'key-shares.lua',
  'topic-log.lua',
  'directory.lua',
  'streams.lua',
  'byte-shares.lua',
  'appends.lua',
  'spool.lua',
  'claims.lua',
  'registrations.lua',
  'reads.lua',
  'shared-state.lua',
  'call.lua',
];

/** What the hosts and the script must agree on. The values take the place of the names: Lua allows only 200 locals. */
const CONSTANTS: Record<string, string | number> = {
  ANNOUNCE_INTERVAL_MS,
  BASE32,
  CLAIM_LIFE_MS,
  EARLY_STOP_MS,
  FRAME_LAYOUT,
  MAX_SHUT_OUT,
  MAX_STOP_BYTES,
  RESUME_TYPE,
  PAGE_NAMES,
  REFRESH_INTERVAL_MS,
  RESULT_LAYOUT,
  SPOOL_HEADER_LAYOUT,
  SPOOL_RECORD_LAYOUT,
  SYSTEM_SENDER,
  ...prefixed('HEAD_MARK', Object.entries(HEAD_MARK)),
  ...prefixed('APPEND_FLAG', Object.entries(APPEND_FLAG)),
  ...prefixed('FRAME', Object.entries(FRAME)),
  ...prefixed('STEP', Object.entries(STEP)),
  ...prefixed(
    'REFUSAL',
    REFUSALS.flatMap((cause, verdict) => (cause ? [[cause, verdict] as const] : [])),
  ),
};

function prefixed<Value>(prefix: string, members: (readonly [string, Value])[]): Record<string, Value> {
  return Object.fromEntries(
    members.map(([name, value]) => [`${prefix}_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`, value]),
  );
}

/** The script's pieces in order. Each text ends in a line feed. */
export const SOURCES = FILES.map((file) => ({
  file,
  text: readFileSync(new URL(file, import.meta.url), 'utf8').replace(/\b[A-Z][A-Z\d_]+\b/g, (name) =>
    name in CONSTANTS ? JSON.stringify(CONSTANTS[name]) : name,
  ),
}));

/** The one script that the bridge runs. */
export const SCRIPT = SOURCES.map(({ text }) => text).join('');
export const SCRIPT_SHA = createHash('sha1').update(SCRIPT).digest('hex');
