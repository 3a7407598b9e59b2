import type { ErrorCode } from '@ringcast/client';
import { useConnectionState } from '@ringcast/react';
import { useEffect, useRef } from 'react';
import { Brand, Icon } from './parts/icon.tsx';
import { Notice } from './parts/notice.tsx';
import { linkTo, useRoute, type ViewName } from './state/route.ts';
import { dropRefusedToken, signOut } from './state/session.ts';
import { switchTheme } from './state/theme.ts';
import { type Sample, useStats } from './state/use-stats.ts';
import { Overview } from './views/overview.tsx';
import { Playground } from './views/playground.tsx';
import { Publish } from './views/publish.tsx';
import { Tail } from './views/tail.tsx';
import { Topic } from './views/topic.tsx';
import { Topics } from './views/topics.tsx';

const TITLES: Record<ViewName, string> = {
  overview: 'Overview',
  topics: 'Topics',
  tail: 'Live tail',
  publish: 'Publish',
  playground: 'Playground',
};
const VIEWS = Object.keys(TITLES) as ViewName[];
const REFUSALS: ErrorCode[] = [
  'unauthenticated',
  'invalid_token',
  'token_expired',
  'token_revoked',
  'forbidden',
];
const STATE_LABELS = {
  idle: 'Connecting',
  connecting: 'Connecting',
  connected: 'Connected',
  reconnecting: 'Reconnecting',
  closed: 'Disconnected',
};

/** The frame around every view. It gathers the figures, so that the charts keep filling while another view is open. */
export function Shell() {
  const route = useRoute();
  const view = VIEWS.find((name) => name === route.view) ?? 'overview';
  const { samples, error } = useStats();
  const connection = useConnectionState();
  const main = useRef<HTMLElement>(null);
  const refusal =
    error && REFUSALS.includes(error.code)
      ? error
      : connection.state === 'closed'
        ? connection.error
        : undefined;

  useEffect(() => {
    if (refusal) dropRefusedToken(refusal.message);
  }, [refusal]);
  // As after a page load, the keyboard and a screen reader start from the top of the new view.
  useEffect(() => {
    document.title = `${TITLES[view]} · Ringcast`;
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [view, route.topic]);

  if (refusal || (samples.length === 0 && !error)) return null;
  return (
    <div className="shell">
      <Sidebar current={view} />
      <main ref={main} tabIndex={-1}>
        {error && (
          <Notice>
            {error.code === 'connection_lost' ? 'The server cannot be reached' : error.message}. The console
            keeps trying.
          </Notice>
        )}
        <View key={`${view} ${route.topic}`} view={view} topic={route.topic} samples={samples} />
      </main>
    </div>
  );
}

function View({ view, topic, samples }: { view: ViewName; topic: string | undefined; samples: Sample[] }) {
  switch (view) {
    case 'overview':
      return <Overview samples={samples} />;
    case 'topics':
      return topic ? <Topic topic={topic} /> : <Topics />;
    case 'tail':
      return <Tail initialPattern={topic} />;
    case 'publish':
      return <Publish initialTopic={topic} />;
    case 'playground':
      return <Playground />;
  }
}

function Sidebar({ current }: { current: ViewName }) {
  const { state } = useConnectionState();
  return (
    <header className="sidebar">
      <Brand />
      <nav aria-label="Views">
        {VIEWS.map((view) => (
          <a key={view} href={linkTo(view)} aria-current={view === current ? 'page' : undefined}>
            <Icon name={view} />
            {TITLES[view]}
          </a>
        ))}
      </nav>
      <div className="session">
        <span
          className={`state ${state === 'connected' ? 'good' : 'warning'}`}
          role="status"
          aria-label="Connection"
        >
          {STATE_LABELS[state]}
        </span>
        <button
          className="quiet"
          onClick={switchTheme}
          aria-label="Switch between light and dark"
          title="Light or dark"
        >
          <Icon name="theme" />
        </button>
        <button className="quiet" onClick={signOut} aria-label="Sign out" title="Sign out">
          <Icon name="signOut" />
        </button>
      </div>
    </header>
  );
}
