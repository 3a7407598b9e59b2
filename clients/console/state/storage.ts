type Area = 'localStorage' | 'sessionStorage';

// A browser that blocks storage throws on any use of it. The console then works, and forgets on reload.

export function recall(area: Area, name: string): string | undefined {
  try {
    return window[area].getItem(`ringcast.${name}`) ?? undefined;
  } catch {
    return undefined;
  }
}

export function remember(area: Area, name: string, value: string | undefined): void {
  try {
    if (value === undefined) window[area].removeItem(`ringcast.${name}`);
    else window[area].setItem(`ringcast.${name}`, value);
  } catch {
    return;
  }
}
