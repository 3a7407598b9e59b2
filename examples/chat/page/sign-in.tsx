import { useState, type SubmitEvent } from 'react';
import { api } from './api.ts';

export function SignIn() {
  const [error, setError] = useState<Error>();

  function submit(event: SubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    api('/session', Object.fromEntries(new FormData(event.currentTarget))).then(
      () => location.reload(),
      setError,
    );
  }

  return (
    <form className="sign-in" onSubmit={submit}>
      <h1>Shop assistant</h1>
      <small>A new name creates an account.</small>
      <label>
        Name <input name="name" autoComplete="username" autoCapitalize="none" autoFocus required />
      </label>
      <label>
        Password <input name="password" type="password" autoComplete="current-password" required />
      </label>
      {error && <p role="alert">{error.message}</p>}
      <button className="primary">Sign in</button>
    </form>
  );
}
