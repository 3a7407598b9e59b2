// At once, and not on first use: a provider's stream helper keeps no events for a reader that comes late.
export { pipe } from './pipe.ts';
