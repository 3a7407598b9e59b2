import { useRingcastChat } from '@ringcast/react/ai-sdk';
import { lastAssistantMessageIsCompleteWithApprovalResponses } from 'ai';
import { useState, type SubmitEvent } from 'react';
import { api, type SavedChat } from './api.ts';
import { Message } from './message.tsx';
import { Sharing } from './sharing.tsx';

const SUGGESTIONS = ['How do returns work?', 'Please refund order 1042'];

export function Chat({ saved, user }: { saved: SavedChat; user: string }) {
  const chat = useRingcastChat({
    id: saved.id,
    messages: saved.messages,
    loadMessages: async () => (await api<SavedChat>(`/chats/${saved.id}`)).messages,
    sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses,
  });
  const { messages, status, error, sendMessage, stop, regenerate, addToolApprovalResponse } = chat;
  const [draft, setDraft] = useState('');
  const isOwner = saved.owner === user;
  const isBusy = status === 'submitted' || status === 'streaming';
  const canAct = isOwner && !isBusy;

  function submit(event: SubmitEvent) {
    event.preventDefault();
    if (isBusy || !draft.trim()) return;
    void sendMessage({ text: draft });
    setDraft('');
  }

  return (
    <>
      <Sharing saved={saved} isOwner={isOwner} />
      <div className="scroller">
        <div role="log" aria-busy={isBusy}>
          {messages.map((message) => (
            <Message
              key={message.id}
              message={message}
              approve={canAct && message === messages.at(-1) ? addToolApprovalResponse : undefined}
            />
          ))}
          {error && <p role="alert">{error.message}</p>}
          {canAct && messages.length > 0 && <button onClick={() => regenerate()}>Regenerate</button>}
          {canAct && messages.length === 0 && (
            <div className="welcome">
              <h2>How can I help?</h2>
              {SUGGESTIONS.map((text) => (
                <button key={text} onClick={() => sendMessage({ text })}>
                  {text}
                </button>
              ))}
            </div>
          )}
        </div>
      </div>
      {isOwner && (
        <form className="composer" onSubmit={submit}>
          <input
            aria-label="Question"
            placeholder="Ask something"
            autoFocus
            value={draft}
            onChange={({ target }) => setDraft(target.value)}
          />
          {isBusy && (
            <button type="button" onClick={stop}>
              Stop
            </button>
          )}
          {!isBusy && <button className="primary">Send</button>}
        </form>
      )}
    </>
  );
}
