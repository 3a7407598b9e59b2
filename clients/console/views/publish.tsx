import type { Message } from '@ringcast/client';
import { type KeyboardEvent, type SubmitEvent, useState } from 'react';
import { formatClock } from '../format.ts';
import { Checkbox, Field, fieldsOf } from '../parts/field.tsx';
import { Icon } from '../parts/icon.tsx';
import { Card, Empty, Heading } from '../parts/layout.tsx';
import { Notice } from '../parts/notice.tsx';
import { linkTo } from '../state/route.ts';
import { publishJson } from '../state/server.ts';
import { useSession } from '../state/session.ts';

type Sent = Pick<Message, 'id' | 'topic' | 'timestamp' | 'offset'>;

const EXAMPLE_DATA = JSON.stringify({ text: 'Hello from the console' }, null, 2);
const MAX_RECEIPTS = 8;

function submitOnControlEnter(event: KeyboardEvent<HTMLFormElement>) {
  if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    event.currentTarget.requestSubmit();
  }
}

export function Publish({ initialTopic = 'chat.session.demo' }: { initialTopic: string | undefined }) {
  const { token } = useSession();
  const [sent, setSent] = useState<Sent[]>([]);
  const [failure, setFailure] = useState<string>();

  async function submit(event: SubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    const field = fieldsOf(event.currentTarget);
    const topic = field('topic');
    setFailure(undefined);
    try {
      const receipt = await publishJson(token!, topic, field('data'), {
        type: field('type') || undefined,
        ttl: field('ttl') ? Number(field('ttl')) : undefined,
        transient: field('transient') !== '',
      });
      setSent((earlier) => [{ ...receipt, topic }, ...earlier].slice(0, MAX_RECEIPTS));
    } catch (error) {
      setFailure((error as Error).message);
    }
  }

  return (
    <>
      <Heading title="Publish">
        Send one message to a topic&rsquo;s subscribers, as the admin you signed in as.
      </Heading>
      <div className="columns">
        <form className="card form" onSubmit={submit} onKeyDown={submitOnControlEnter}>
          <Field label="Topic" name="topic" defaultValue={initialTopic} required />
          <div className="pair">
            <Field label="Type" name="type" defaultValue="notification" />
            <Field label="Keep for (seconds)" name="ttl" type="number" min={1} placeholder="default" />
          </div>
          <label className="field">
            Data, as JSON
            <textarea
              name="data"
              rows={9}
              defaultValue={EXAMPLE_DATA}
              spellCheck={false}
              autoCapitalize="off"
              required
            />
          </label>
          <Checkbox label="Transient: deliver now and keep nothing" name="transient" />
          {failure && <Notice>{failure}</Notice>}
          <div className="actions">
            <button className="primary">
              <Icon name="publish" /> Publish
            </button>
            <small className="wide">or Ctrl+Enter</small>
          </div>
        </form>
        <Receipts sent={sent} />
      </div>
    </>
  );
}

function Receipts({ sent }: { sent: Sent[] }) {
  return (
    <Card title="Receipts">
      <ol className="receipts rows" aria-live="polite">
        {sent.map(({ id, topic, timestamp, offset }) => (
          <li key={id}>
            <a className="topic" href={linkTo('topics', topic)}>
              {topic}
            </a>
            <small>
              {formatClock(timestamp)} · {offset === undefined ? 'transient' : `offset ${offset}`}
            </small>
            <code>{id}</code>
          </li>
        ))}
      </ol>
      {sent.length === 0 && (
        <Empty title="Nothing sent yet">Each message gets an id and a place in its topic.</Empty>
      )}
    </Card>
  );
}
