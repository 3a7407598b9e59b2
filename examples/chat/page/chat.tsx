import type { Stream } from '@ringcast/client';
import { useConnectionState, usePresence, useRingcast, useStreams, useSubscription } from '@ringcast/react';
import { Fragment, type SubmitEvent, useState } from 'react';
import { askQuestion, type Session } from './backend.ts';

export function Chat({ session, model }: { session: string; model: Session['model'] }) {
  const topic = `chat.session.${session}`;
  const ringcast = useRingcast();
  const { messages: questions, ready } = useSubscription<{ text: string }>(topic, {
    since: 0,
    filter: { types: ['question'] },
  });
  const { streams: answers } = useStreams(topic, { since: 0 });
  const { count: tabs } = usePresence(topic);
  const { state } = useConnectionState();
  const running = answers.findLast(({ status }) => status === 'streaming');

  return (
    <>
      <header>
        <h1>Ringcast chat</h1>
        <span className="model">{model.name}</span>
        <small role="status">
          {state === 'connected' ? `${tabs} ${tabs === 1 ? 'tab' : 'tabs'} open` : `${state}…`}
        </small>
        <a href="/">New chat</a>
      </header>
      <main>
        <div role="log">
          {ready && questions.length === 0 && (
            <p className="hint">
              Ask something, then reload in mid-answer.
              {model.scripted && (
                <small>
                  No model is set, so a script answers. Set OPENAI_BASE_URL and OPENAI_MODEL for a real one.
                </small>
              )}
            </p>
          )}
          {questions.map(({ id, data }) => (
            <Fragment key={id}>
              <p className="question">{data.text}</p>
              <Answer stream={answers.find((answer) => answer.id === id)} />
            </Fragment>
          ))}
        </div>
      </main>
      <Composer
        send={(text) => askQuestion(session, text)}
        stop={running && (() => ringcast.cancel(topic, running.id))}
      />
    </>
  );
}

function Answer({ stream }: { stream: Stream | undefined }) {
  return (
    <article aria-busy={!stream || stream.status === 'streaming'}>
      {stream?.reasoning && (
        <details>
          <summary>Reasoning</summary>
          {stream.reasoning}
        </details>
      )}
      <p className="answer">{stream?.text}</p>
      {stream?.status === 'cancelled' && <small>Stopped</small>}
      {stream?.error && <p role="alert">{stream.error.message}</p>}
    </article>
  );
}

interface ComposerProps {
  send(text: string): Promise<unknown>;
  /** Present while an answer is running. */
  stop: (() => Promise<unknown>) | undefined;
}

function Composer({ send, stop }: ComposerProps) {
  const [draft, setDraft] = useState('');
  const [failure, setFailure] = useState<Error>();

  function submit(event: SubmitEvent) {
    event.preventDefault();
    if (stop || draft.trim() === '') return;
    setFailure(undefined);
    setDraft('');
    send(draft).catch((error) => {
      setFailure(error);
      setDraft(draft);
    });
  }

  return (
    <form onSubmit={submit}>
      {failure && <p role="alert">{failure.message}</p>}
      <input
        aria-label="Question"
        placeholder="Ask something"
        autoFocus
        value={draft}
        onChange={({ target }) => setDraft(target.value)}
      />
      <button type={stop ? 'button' : 'submit'} onClick={() => stop?.().catch(setFailure)}>
        {stop ? 'Stop' : 'Send'}
      </button>
    </form>
  );
}
