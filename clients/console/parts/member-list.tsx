import type { Member } from '@ringcast/client';
import { formatAge } from '../format.ts';

/** Initials stand in for `avatar_url`, since the console loads nothing from outside. */
export function MemberList({ members }: { members: Member[] }) {
  return (
    <ul className="members rows">
      {members.map(({ client_id, user_id, name, status, metadata, joined_at }) => (
        <li key={client_id}>
          <span className="avatar" aria-hidden="true">
            {[...name][0]}
          </span>
          <div>
            <strong>{name}</strong>
            <small>
              {name !== user_id && `${user_id} · `}joined {formatAge(joined_at)}
            </small>
            {metadata && Object.keys(metadata).length > 0 && <code>{JSON.stringify(metadata)}</code>}
          </div>
          <span className="badge">{status}</span>
        </li>
      ))}
    </ul>
  );
}
