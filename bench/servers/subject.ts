import type { Dialect } from '../wire/dialect.ts';
import type { Usage } from './usage.ts';

/** A server under measurement. */
export interface Subject {
  name: string;
  /** What it does and does not do for each message, as configured here. */
  perMessage: string;
  /** Throws, with what to install, where the server is missing. */
  version(): string;
  start(): Promise<RunningServer>;
}

export interface RunningServer {
  url: URL;
  dialect: Dialect;
  usage(): Usage;
  /** Records a CPU profile of each thread while `work` runs, and returns the files. */
  profile?(work: () => Promise<unknown>, pathPrefix: string): Promise<string[]>;
  stop(): Promise<void>;
}
