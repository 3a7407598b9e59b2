import { RingcastError } from '../../core/errors.ts';
import { parseCommand } from '../../core/json/command.ts';
import { FieldReader } from '../../core/json/field-reader.ts';
import { readBody } from '../http/body.ts';
import type { Exchange } from '../http/exchange.ts';

const reader = new FieldReader('input', 'context');

export interface RunBody {
  /** The members that are not `null`, which many serializers write for one that was not set. */
  readonly fields: Record<string, unknown>;
  /** `input` as it was spelled, so that a large number survives. */
  readonly inputJson: string;
  /** The same of `context`, unless that is absent or `null`. */
  readonly contextJson?: string | undefined;
}

/** Reads a JSON object that has an `input`. */
export function parseRunBody(what: string, bytes: Buffer, maxDepth: number): RunBody {
  reader.readObject(what, bytes, maxDepth);
  const { input, context } = reader.fields;
  if (!input.present) throw new RingcastError('invalid_message', `${what} needs an "input"`);
  const members = Object.entries(parseCommand(bytes) as object);
  const fields = Object.fromEntries(members.filter(([, value]) => value !== null));
  const contextJson = 'context' in fields ? context.raw().toString() : undefined;
  return { fields, inputJson: input.raw().toString(), contextJson };
}

export async function readRunBody(exchange: Exchange): Promise<RunBody> {
  return parseRunBody('The body', await readBody(exchange), exchange.context.shard.limits.maxJsonDepth);
}
