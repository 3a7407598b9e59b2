import { StorageThread } from '../../storage/storage-thread.ts';
import { blame } from '../settings/admin.ts';
import { SettingError } from '../settings/index.ts';
import type { Shards, ShardsOptions } from './shards.ts';
import { shutDown } from './shutdown.ts';

/** With `DATA_DIR`, starts the storage thread before the shards, and stops it after them. */
export async function withStorage(
  options: ShardsOptions,
  shardCount: number,
  start: (options: ShardsOptions) => Promise<Shards>,
): Promise<Shards> {
  const { dataDir: folder, redisUrl } = options.config.settings;
  if (folder === undefined) return start(options);
  if (redisUrl !== undefined)
    throw new SettingError('DATA_DIR is for a host without Redis: unset it, or REDIS_URL');
  const refuse = blame(`DATA_DIR=${JSON.stringify(folder)}`);
  const storage = await StorageThread.start({ folder, shardCount }, options.onFailure).catch(refuse);
  const shards = await start({ ...options, storage }).catch(async (error: unknown) => {
    await storage.close().catch(() => {});
    throw error;
  });
  const stored: Shards = {
    workers: shards.workers,
    accept: (socket) => shards.accept(socket),
    useCertificate: (certificate) => shards.useCertificate(certificate),
    enter: (stage) => shards.enter(stage),
    async destroy() {
      await shards.destroy();
      await storage.close().catch(({ message: cause }: Error) => {
        options.log.error({ cause }, 'DATA_DIR was not closed cleanly; readers will get a gap');
      });
    },
  };
  // Not earlier, so that a start that fails on a setting leaves the last stop a clean one.
  await storage.begin().catch(async (error: Error) => {
    await shutDown(stored, () => {}, undefined, options.log);
    refuse(error);
  });
  return stored;
}
