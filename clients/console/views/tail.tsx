import { type SubmitEvent, useState } from 'react';
import { counted } from '../format.ts';
import { Checkbox, Field, fieldsOf } from '../parts/field.tsx';
import { Icon } from '../parts/icon.tsx';
import { Card, Empty, Heading } from '../parts/layout.tsx';
import { MessageRow } from '../parts/message-row.tsx';
import { Notice } from '../parts/notice.tsx';
import { StreamRow } from '../parts/stream-row.tsx';
import { linkTo } from '../state/route.ts';
import { TAIL_LENGTH } from '../state/tail-rows.ts';
import { useTail } from '../state/use-tail.ts';

const EVERYTHING = '**';

export function Tail({ initialPattern = EVERYTHING }: { initialPattern: string | undefined }) {
  const [query, setQuery] = useState({ pattern: initialPattern, type: '' });
  const [withPresence, setWithPresence] = useState(false);

  function submit(event: SubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    const field = fieldsOf(event.currentTarget);
    setQuery({ pattern: field('pattern') || EVERYTHING, type: field('type') });
  }

  return (
    <>
      <Heading title="Live tail">
        Messages as they are published. <code>*</code> stands for one segment, and <code>**</code> for one or
        more.
      </Heading>
      <form className="toolbar" onSubmit={submit}>
        <Field label="Topic or wildcard" name="pattern" defaultValue={initialPattern} />
        <Field label="Message type" name="type" placeholder="any" />
        <button className="primary">Follow</button>
        <Checkbox
          label="Show presence"
          checked={withPresence}
          onChange={({ target }) => setWithPresence(target.checked)}
        />
      </form>
      <Feed key={JSON.stringify(query)} {...query} withPresence={withPresence} />
    </>
  );
}

function Feed({ pattern, type, withPresence }: { pattern: string; type: string; withPresence: boolean }) {
  const [paused, setPaused] = useState(false);
  const { rows, received, overflowed, ready, gap, error, clear } = useTail(pattern, {
    type,
    withPresence,
    paused,
  });
  const controls = (
    <div className="actions">
      <small>
        {counted(received, 'message')}
        {overflowed && `, the last ${TAIL_LENGTH} rows shown`}
      </small>
      <button onClick={() => setPaused(!paused)}>
        <Icon name={paused ? 'playground' : 'pause'} /> {paused ? 'Resume' : 'Pause'}
      </button>
      <button onClick={clear}>Clear</button>
    </div>
  );
  if (error) return <Notice>{error.message}</Notice>;
  return (
    <Card
      title={
        <span className={`state ${ready ? 'good' : 'warning'}`}>
          {paused ? 'Paused' : ready ? 'Following' : 'Subscribing'}
        </span>
      }
      aside={controls}
    >
      {gap && <Notice>Some messages were lost while the console was behind or disconnected.</Notice>}
      <ol className="messages rows">
        {rows
          .toReversed()
          .map(({ key, ...row }) =>
            'stream' in row ? (
              <StreamRow key={key} {...row} topic={row.stream.topic} />
            ) : (
              <MessageRow key={key} {...row} withTopic />
            ),
          )}
      </ol>
      {rows.length === 0 && (
        <Empty title="No messages yet">
          Nothing has been published to <code>{pattern}</code> since the tail began. Try the{' '}
          <a href={linkTo('playground')}>playground</a>.
        </Empty>
      )}
    </Card>
  );
}
