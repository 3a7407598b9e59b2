import type { Stream } from '@ringcast/client';
import { usePresence, useRingcast, useStreams, useSubscription } from '@ringcast/react';
import { type ReactNode, useState } from 'react';
import { counted } from '../format.ts';
import { Icon, type IconName } from '../parts/icon.tsx';
import { Card, Empty, Heading } from '../parts/layout.tsx';
import { Notice } from '../parts/notice.tsx';
import { StatusBadge } from '../parts/stream-status.tsx';
import { Wire } from '../parts/wire.tsx';
import { dropConnection } from '../state/socket.ts';

const TOPIC = 'console.playground';
const LOOK_BACK_MS = 15 * 60_000;
const INTERVALS_MS = { Slow: 250, Normal: 100, Fast: 15 };

export function Playground() {
  const client = useRingcast();
  const since = Date.now() - LOOK_BACK_MS;
  const { streams, ready, error } = useStreams(TOPIC, { since });
  const { messages } = useSubscription(TOPIC, { since, limit: 2000 });
  const { count: readers } = usePresence(TOPIC);
  const [intervalMs, setIntervalMs] = useState(INTERVALS_MS.Normal);
  const [failure, setFailure] = useState<Error>();
  const stream = streams.at(-1);
  const streaming = stream?.status === 'streaming';

  // One button does both, so that it keeps the keyboard's focus.
  function startOrStop() {
    setFailure(undefined);
    const call = streaming
      ? client.cancel(TOPIC, stream.id)
      : client.request('POST', '/console/sample', { query: { interval_ms: intervalMs }, retry: false });
    call.catch(setFailure);
  }

  const actions = (
    <>
      <select
        aria-label="Pace"
        value={intervalMs}
        disabled={streaming}
        onChange={({ target }) => setIntervalMs(Number(target.value))}
      >
        {Object.entries(INTERVALS_MS).map(([name, value]) => (
          <option key={name} value={value}>
            {name}
          </option>
        ))}
      </select>
      <button className={streaming ? 'danger' : 'primary'} onClick={startOrStop}>
        <Icon name={streaming ? 'stop' : 'playground'} /> {streaming ? 'Stop' : 'Stream an answer'}
      </button>
    </>
  );
  return (
    <>
      <Heading title="Playground" actions={actions}>
        The server streams a scripted answer into <code>{TOPIC}</code>. No model is involved.
      </Heading>
      {(failure ?? error) && <Notice>{(failure ?? error)!.message}</Notice>}
      <div className="columns">
        <Answer stream={stream} ready={ready} readers={readers} />
        <div className="stack">
          <Experiments />
          <Wire messages={messages.filter(({ data }) => stream && data?.stream_id === stream.id)} />
        </div>
      </div>
    </>
  );
}

function Answer({ stream, ready, readers }: { stream: Stream | undefined; ready: boolean; readers: number }) {
  const aside = (
    <div className="actions">
      {readers > 0 && <small>{counted(readers, 'tab')} reading</small>}
      <span role="status" aria-label="Answer status">
        {stream && <StatusBadge status={stream.status} />}
      </span>
    </div>
  );
  const prompt: unknown = stream?.metadata?.prompt;
  return (
    <Card title="Answer" aside={aside}>
      <div className="conversation">
        {typeof prompt === 'string' && <p className="prompt">{prompt}</p>}
        {stream?.metadata?.scripted === true && <small>Scripted sample</small>}
        {stream && <p className={`answer ${stream.status}`}>{stream.text}</p>}
        {stream?.error && <Notice>{stream.error.message}</Notice>}
        {!stream && ready && <Empty title="No answer yet">Stream one, then try to break it.</Empty>}
      </div>
    </Card>
  );
}

function Experiments() {
  return (
    <Card title="Try it in mid-answer">
      <div className="experiments rows">
        <Experiment icon="reload" title="Reload the page" run={() => location.reload()}>
          The answer is whole, and goes on.
        </Experiment>
        <Experiment
          icon="tab"
          title="Open a second tab"
          run={() => open(location.href, '_blank', 'noopener')}
        >
          It catches up. Stop works from either.
        </Experiment>
        <Experiment icon="drop" title="Drop the connection" run={dropConnection}>
          The client resumes where it was.
        </Experiment>
      </div>
    </Card>
  );
}

function Experiment({
  icon,
  title,
  run,
  children,
}: {
  icon: IconName;
  title: string;
  run(): void;
  children: ReactNode;
}) {
  return (
    <button onClick={run}>
      <Icon name={icon} />
      <span>
        {title} <small>{children}</small>
      </span>
    </button>
  );
}
