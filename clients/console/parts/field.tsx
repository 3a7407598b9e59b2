import type { ComponentProps } from 'react';

/** A labelled input for names and tokens, which a browser must not correct. */
export function Field({ label, ...input }: { label: string } & ComponentProps<'input'>) {
  return (
    <label className="field">
      {label}
      <input autoCapitalize="off" autoComplete="off" autoCorrect="off" spellCheck={false} {...input} />
    </label>
  );
}

export function Checkbox({ label, ...input }: { label: string } & ComponentProps<'input'>) {
  return (
    <label className="checkbox">
      <input type="checkbox" {...input} />
      {label}
    </label>
  );
}

/** Returns a reader of a form's fields, trimmed. */
export function fieldsOf(form: HTMLFormElement): (name: string) => string {
  const data = new FormData(form);
  return (name) => String(data.get(name) ?? '').trim();
}
