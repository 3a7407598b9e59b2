import type { ReactNode } from 'react';

/** Something that went wrong. Screen readers announce it. */
export function Notice({ children }: { children: ReactNode }) {
  return (
    <p className="notice" role="alert">
      {children}
    </p>
  );
}
