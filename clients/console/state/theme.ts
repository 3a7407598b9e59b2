import { recall, remember } from './storage.ts';

const { style } = document.documentElement;

export function restoreTheme(): void {
  style.colorScheme = recall('localStorage', 'theme') ?? '';
}

/** Switching back to what the system prefers means following the system again. */
export function switchTheme(): void {
  const system = matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light';
  const next = (style.colorScheme || system) === 'dark' ? 'light' : 'dark';
  style.colorScheme = next === system ? '' : next;
  remember('localStorage', 'theme', style.colorScheme || undefined);
}
