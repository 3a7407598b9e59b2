import type { SubmitEvent } from 'react';
import { Field, fieldsOf } from '../parts/field.tsx';
import { Brand } from '../parts/icon.tsx';
import { Notice } from '../parts/notice.tsx';
import { signIn } from '../state/session.ts';

function submit(event: SubmitEvent<HTMLFormElement>) {
  event.preventDefault();
  signIn(fieldsOf(event.currentTarget)('token'));
}

export function SignIn({ refusal }: { refusal: string | undefined }) {
  return (
    <main className="sign-in">
      <Brand />
      <form className="card form" onSubmit={submit}>
        <h1>Sign in to the console</h1>
        {refusal && <Notice>{refusal}</Notice>}
        <Field label="Admin token or API key" name="token" type="password" required autoFocus />
        <button className="primary">Sign in</button>
      </form>
      <p>
        In development mode the server prints a link that signs you in. Otherwise, make a token with{' '}
        <code>ringcast token --admin</code>.
      </p>
    </main>
  );
}
