import { optional, setting, text } from './setting.ts';

export const STORAGE_SETTINGS = {
  dataDir: setting(
    'DATA_DIR',
    optional(text),
    undefined,
    'A folder in which a host without Redis keeps history, streams, markers and revocations over a restart.',
  ),
};
