import { quote } from '../errors.ts';
import { checkPattern, matchesSegments } from '../topic.ts';
import { CHECKS, type Check, type Requirement } from './requirement.ts';
import { asId, isRecord, within } from './shape.ts';

/** Plain data, so that it can be handed to another thread. */
export interface Rule {
  /** The pattern's segments, with `*` in place of each capture. */
  readonly segments: readonly string[];
  readonly subscribe: Requirement;
  readonly publish: Requirement;
  readonly cancel: Requirement;
  readonly run: Requirement;
  readonly presence: boolean;
}

/** A capture's name, with its angle brackets, and the index of its segment. */
type Captures = ReadonlyMap<string, number>;

const RULE_KEYS = ['pattern', 'require', 'publish', 'cancel', 'run', 'presence'];
const REQUIREMENT_KEYS = ['authenticated', ...CHECKS, 'any', 'all'];
const CAPTURE = /^<[\w-]+>$/;
const MAX_NESTING = 16;

/** The rules of HIP-56, as it writes them. */
export const DEFAULT_RULES: Rule[] = parseRules([
  { pattern: 'org.<org_id>.**', require: { org_membership: '<org_id>' } },
  {
    pattern: 'chat.session.<session_id>',
    require: { any: [{ session_owner: '<session_id>' }, { session_shared: '<session_id>' }] },
  },
  { pattern: 'agent.<agent_id>.**', require: { agent_access: '<agent_id>' } },
  { pattern: 'user.<user_id>.**', require: { user_id: '<user_id>' } },
  { pattern: 'system.**', require: { authenticated: true } },
]);

/** The first rule that matches decides alone. */
export function findRule(rules: readonly Rule[], topicSegments: readonly string[]): Rule | undefined {
  return rules.find((rule) => matchesSegments(rule.segments, topicSegments));
}

/** Reads `{rules: [...]}`, or the bare list. Throws an error that names the rule and the key at fault. */
export function parseRules(document: unknown): Rule[] {
  if (isRecord(document)) checkKeys(document, ['rules']);
  const list = isRecord(document) ? document.rules : document;
  if (!Array.isArray(list)) throw new Error('expected "rules:" and a list of rules');
  return list.map((entry: unknown, index) => {
    const label = isRecord(entry) && typeof entry.pattern === 'string' ? ` (${quote(entry.pattern)})` : '';
    return within(`rule ${index + 1}${label}`, () => parseRule(entry));
  });
}

/**
 * HIP-56 has no `cancel`, `run` or `presence`. Their defaults follow from the rest of the rule, so that
 * a file which starts as a copy of its YAML keeps the stop button, and does not show users to one another.
 */
function parseRule(entry: unknown): Rule {
  if (!isRecord(entry)) throw new Error('expected "pattern" and "require"');
  checkKeys(entry, RULE_KEYS);
  const { segments, captures } = within('pattern', () => parsePattern(entry.pattern));
  const read = (key: string) => within(key, () => parseRequirement(entry[key], captures, 0));
  const subscribe = read('require');
  const ofReaders = (requirement: Requirement) => join('all', [subscribe, requirement]);
  const named = (...checks: Check[]) => join('any', findChecks(subscribe, checks));
  const run = 'run' in entry ? read('run') : ofReaders(named('session_owner', 'user_id'));
  const presence = entry.presence ?? segments[0] !== 'system';
  return {
    segments,
    subscribe,
    publish: 'publish' in entry && ofReaders(read('publish')),
    cancel: ofReaders('cancel' in entry ? read('cancel') : named('session_owner')),
    // A block stands alone here: someone may start a run whose raw output they may not read.
    run: entry.run === true ? subscribe : run,
    presence: within('presence', () => parseBoolean(presence)),
  };
}

function parsePattern(pattern: unknown): { segments: string[]; captures: Captures } {
  if (typeof pattern !== 'string') throw new Error('expected a topic pattern such as "room.<room_id>.**"');
  const written = pattern.trim().split('.');
  const segments = written.map((segment) => (CAPTURE.test(segment) ? '*' : segment));
  if (segments.some((segment) => /[<>]/.test(segment)))
    throw new Error('a <capture> must be a whole segment');
  checkPattern(segments.join('.'), Infinity);
  const captures = new Map<string, number>();
  for (const [index, name] of written.entries()) {
    if (!CAPTURE.test(name)) continue;
    if (captures.has(name)) throw new Error(`${name} is captured twice`);
    const fromEnd = segments.slice(0, index).includes('**');
    if (fromEnd && segments.includes('**', index)) throw new Error(`${name} is ambiguous between two "**"`);
    captures.set(name, fromEnd ? index - segments.length : index);
  }
  return { segments, captures };
}

/** Several keys in one block must all hold. */
function parseRequirement(block: unknown, captures: Captures, depth: number): Requirement {
  if (typeof block === 'boolean') return block;
  if (depth > MAX_NESTING) throw new Error(`nested more than ${MAX_NESTING} deep`);
  if (!isRecord(block) || Object.keys(block).length === 0)
    throw new Error(`expected true, false, or a block with one of ${REQUIREMENT_KEYS.join(', ')}`);
  checkKeys(block, REQUIREMENT_KEYS);
  const parts = Object.entries(block).map(([key, value]) =>
    within(key, () => parseCondition(key, value, captures, depth)),
  );
  return join('all', parts);
}

function parseCondition(key: string, value: unknown, captures: Captures, depth: number): Requirement {
  if (key === 'authenticated') {
    if (value !== true) throw new Error('expected true, as there is no anonymous access');
    return true;
  }
  if (key !== 'any' && key !== 'all') return { check: key as Check, id: parseId(value, captures) };
  if (!Array.isArray(value) || value.length === 0) throw new Error('expected a list of requirements');
  return join(
    key,
    value.map((part) => parseRequirement(part, captures, depth + 1)),
  );
}

function parseId(value: unknown, captures: Captures): string | number {
  const id = asId(value);
  if (id === undefined) throw new Error('expected a "<capture>" or an id in quotes');
  if (!/[<>]/.test(id)) return id;
  const index = captures.get(id.trim());
  if (index === undefined) throw new Error(`${quote(id)} is not a capture of the pattern`);
  return index;
}

function parseBoolean(value: unknown): boolean {
  if (typeof value !== 'boolean') throw new Error('expected true or false');
  return value;
}

function findChecks(requirement: Requirement, checks: readonly Check[]): Requirement[] {
  if (typeof requirement === 'boolean') return [];
  if ('of' in requirement) return requirement.of.flatMap((part) => findChecks(part, checks));
  return checks.includes(requirement.check) ? [requirement] : [];
}

/** Folds constants away, so that the common rules cost one comparison. */
function join(check: 'any' | 'all', parts: Requirement[]): Requirement {
  const decisive = check === 'any';
  if (parts.includes(decisive)) return decisive;
  const open = parts.filter((part) => part !== !decisive);
  return open.length > 1 ? { check, of: open } : (open[0] ?? !decisive);
}

/** A misspelt key would otherwise open or close a topic in silence. */
function checkKeys(block: Record<string, unknown>, known: readonly string[]): void {
  const unknown = Object.keys(block).find((key) => !known.includes(key));
  if (unknown !== undefined) throw new Error(`unknown key ${quote(unknown)}; expected ${known.join(', ')}`);
}
