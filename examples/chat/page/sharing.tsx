import { usePresence } from '@ringcast/react';
import { useState, type SubmitEvent } from 'react';
import { api, type SavedChat } from './api.ts';

export function Sharing({ saved, isOwner }: { saved: SavedChat; isOwner: boolean }) {
  const { members } = usePresence(`chat.session.${saved.id}`);
  const here = [...new Set(members.map((member) => member.user_id))];
  const [readers, setReaders] = useState(saved.readers);
  const [error, setError] = useState<Error>();

  function share(event: SubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    setError(undefined);
    const body = Object.fromEntries(new FormData(event.currentTarget));
    api<string[]>(`/chats/${saved.id}/readers`, body).then(setReaders, setError);
    event.currentTarget.reset();
  }

  return (
    <header>
      <small>
        {!isOwner
          ? `Shared by ${saved.owner}`
          : readers.length
            ? `Shared with ${readers.join(', ')}`
            : 'Private'}
        {here.length > 1 && ` · Here now: ${here.join(', ')}`}
      </small>
      {error && <small role="alert">{error.message}</small>}
      {isOwner && (
        <form onSubmit={share}>
          <input
            name="name"
            aria-label="Share with"
            placeholder="A user's name"
            autoCapitalize="none"
            required
          />
          <button>Share</button>
        </form>
      )}
    </header>
  );
}
