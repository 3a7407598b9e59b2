import { segmentId } from '../topic.ts';
import type { Identity } from './identity.ts';

/** Facts that a token may leave out, and that an outside authority can then supply. */
export const RELATIONS = [
  'session_owner',
  'session_shared',
  'agent_access',
  'space_member',
  'room_member',
] as const;
export const CHECKS = ['user_id', 'org_membership', ...RELATIONS] as const;

export type Relation = (typeof RELATIONS)[number];
export type Check = (typeof CHECKS)[number];

export type Requirement =
  | boolean
  | { readonly check: 'any' | 'all'; readonly of: readonly Requirement[] }
  /** `id` is a fixed id, or the index of the topic segment that holds it; negative counts from the end. */
  | { readonly check: Check; readonly id: string | number };

export interface Question {
  readonly relation: Relation;
  readonly id: string;
}

export interface Evidence {
  readonly identity: Identity;
  readonly segments: readonly string[];
  /** What is known beyond the token, or `undefined` where someone has yet to be asked. */
  answer(question: Question): boolean | undefined;
}

/** The verdict, or the next question on which it depends. Nothing is asked that could not change it. */
export function evaluate(requirement: Requirement, evidence: Evidence): boolean | Question {
  if (typeof requirement === 'boolean') return requirement;
  if ('of' in requirement) return combine(requirement.of, requirement.check === 'any', evidence);
  const { check, id: source } = requirement;
  const id = typeof source === 'string' ? source : segmentId(evidence.segments.at(source)!);
  if (id === undefined) return false;
  if (check === 'user_id') return evidence.identity.id === id;
  if (check === 'org_membership') return evidence.identity.orgId === id;
  if (claimed(evidence.identity, check).includes(id)) return true;
  const question = { relation: check, id };
  return evidence.answer(question) ?? question;
}

function combine(parts: readonly Requirement[], decisive: boolean, evidence: Evidence): boolean | Question {
  let open: Question | undefined;
  for (const part of parts) {
    const verdict = evaluate(part, evidence);
    if (verdict === decisive) return decisive;
    if (typeof verdict === 'object') open ??= verdict;
  }
  return open ?? !decisive;
}

function claimed(identity: Identity, relation: Relation): readonly string[] {
  switch (relation) {
    case 'session_owner':
      return identity.sessions;
    case 'session_shared':
      return identity.sharedSessions;
    case 'agent_access':
      return identity.agents;
    case 'space_member':
      return identity.spaces;
    case 'room_member':
      return identity.rooms;
  }
}
