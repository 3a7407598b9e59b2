/** The scopes that make a token a service's, and an admin's. Any one of a list will do. */
export interface Scopes {
  readonly serviceScope: readonly string[];
  readonly adminScope: readonly string[];
}

export const DEFAULT_SCOPES: Scopes = { serviceScope: ['pubsub:service'], adminScope: ['pubsub:admin'] };

export function parseScopeNames(text: string): string[] {
  const names = text.split(/[\s,]+/).filter(Boolean);
  if (names.length > 0) return names;
  throw new Error('expected scopes, separated by commas');
}
