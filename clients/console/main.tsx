import { RingcastProvider } from '@ringcast/react';
import { createRoot } from 'react-dom/client';
import { Shell } from './shell.tsx';
import { SERVER_URL } from './state/server.ts';
import { startSession, useSession } from './state/session.ts';
import { DroppableSocket } from './state/socket.ts';
import { restoreTheme } from './state/theme.ts';
import { SignIn } from './views/sign-in.tsx';

const MAX_BACKOFF_MS = 3000;

function Console() {
  const { token, refusal } = useSession();
  if (token === undefined) return <SignIn refusal={refusal} />;
  return (
    <RingcastProvider
      key={token}
      url={SERVER_URL}
      token={token}
      WebSocket={DroppableSocket}
      maxBackoffMs={MAX_BACKOFF_MS}
    >
      <Shell />
    </RingcastProvider>
  );
}

restoreTheme();
startSession();
createRoot(document.getElementById('root')!).render(<Console />);
