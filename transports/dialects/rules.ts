import { parseRules, type Rule } from '../../core/access/rules.ts';
import type { DialectName } from './names.ts';

const EXECUTOR = { org_membership: '<org_id>', user_id: '<user_id>' };
const SPACE_MEMBER = { space_member: '<space_id>' };

const RULES: Readonly<Record<DialectName, readonly object[]>> = {
  'event-bus': [],
  'agent-platform': [
    {
      pattern: 'executions.<org_id>.<agent_id>.<user_id>',
      require: { org_membership: '<org_id>' },
      run: EXECUTOR,
      cancel: EXECUTOR,
      presence: false,
    },
  ],
  spaces: [
    { pattern: 'space.<space_id>', require: SPACE_MEMBER },
    // An agent's whole output goes here, text and reasoning too: members may cause it, and never read it.
    { pattern: 'space-runs.<space_id>', require: false, run: SPACE_MEMBER, presence: false },
  ],
  'event-channels': [{ pattern: 'room.<room_id>', require: { room_member: '<room_id>' }, run: true }],
};

/** Rules for the topics that only dialects have. They go after the server's own, which can so replace them. */
export function dialectRules(names: readonly DialectName[] = []): Rule[] {
  // A rule's own `cancel` is for readers, and a space's members stop runs that they may not read.
  return parseRules(names.flatMap((name) => RULES[name])).map((rule) =>
    rule.subscribe === false ? { ...rule, cancel: rule.run } : rule,
  );
}
