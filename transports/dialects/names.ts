export const DIALECT_NAMES = ['event-bus', 'agent-platform', 'spaces', 'event-channels'] as const;

export type DialectName = (typeof DIALECT_NAMES)[number];
