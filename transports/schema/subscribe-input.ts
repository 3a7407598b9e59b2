import type { SubscribeRequest } from '../../actors/connection/subscriptions.ts';
import type { Filter } from '../../core/filter.ts';
import type { Position } from '../../core/message.ts';
import { validator } from './compile.ts';
import { SUBSCRIBE } from './shapes.ts';

interface SubscribeInput {
  topics: string[];
  since?: number;
  resume?: Record<string, Position>;
  resume_since?: number;
  presence?: boolean;
  filter?: Filter;
  throttle_ms?: number;
}

const check = validator<SubscribeInput>(SUBSCRIBE);

/** Reads a `subscribe` frame, or the same from SSE. A field that is `null` counts as absent. */
export function subscribeRequestOf(input: object): SubscribeRequest {
  const given = check(Object.values(input).includes(null) ? withoutNulls(input) : input);
  const { topics, since, resume, presence, filter } = given;
  const positions = resume && new Map(Object.entries(resume));
  return {
    topics,
    since,
    resume: positions,
    resumeSince: given.resume_since,
    presence,
    filter,
    throttleMs: given.throttle_ms,
  };
}

function withoutNulls(input: object): object {
  return Object.fromEntries(Object.entries(input).filter(([, value]) => value !== null));
}
