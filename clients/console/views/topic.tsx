import type { HistoryPage, Presence } from '@ringcast/client';
import { counted, formatCount } from '../format.ts';
import { Icon } from '../parts/icon.tsx';
import { Card, Empty, Heading } from '../parts/layout.tsx';
import { MemberList } from '../parts/member-list.tsx';
import { MessageRow } from '../parts/message-row.tsx';
import { Notice } from '../parts/notice.tsx';
import { Pager, usePages } from '../parts/pager.tsx';
import { linkTo } from '../state/route.ts';
import { usePoll } from '../state/use-poll.ts';
import { TopicStreams } from './topic-streams.tsx';

const INTERVAL_MS = 1000;
const PAGE_SIZE = 50;
const MAX_MEMBERS = 100;

const pathOf = (topic: string) => `/v1/topics/${encodeURIComponent(topic)}`;

/** Read over REST, so that looking at a topic does not count as watching it. */
export function Topic({ topic }: { topic: string }) {
  const actions = (
    <>
      <a className="button" href={linkTo('tail', topic)}>
        <Icon name="tail" /> Tail
      </a>
      <a className="button" href={linkTo('publish', topic)}>
        <Icon name="publish" /> Publish here
      </a>
    </>
  );
  return (
    <>
      <Heading title={<span className="topic">{topic}</span>} actions={actions}>
        <a href={linkTo('topics')}>All topics</a>
      </Heading>
      <div className="columns">
        <div className="stack">
          <TopicStreams topic={topic} />
          <History topic={topic} />
        </div>
        <Members topic={topic} />
      </div>
    </>
  );
}

function History({ topic }: { topic: string }) {
  const pages = usePages();
  const { value, error } = usePoll<HistoryPage>(
    `${pathOf(topic)}/history?limit=${PAGE_SIZE}${pages.query}`,
    INTERVAL_MS,
  );
  const oldest = value?.has_more ? value.messages[0]?.id : undefined;
  return (
    <Card
      title="History"
      aside={<small>{value && `${counted(value.messages.length, 'message')}, newest first`}</small>}
    >
      {error && <Notice>{error.message}</Notice>}
      <ol className="messages rows">
        {value?.messages.toReversed().map((message) => (
          <MessageRow key={`${message.topic} ${message.id}`} message={message} />
        ))}
      </ol>
      {value?.messages.length === 0 && (
        <Empty title="Nothing in history">Messages stay here until they expire.</Empty>
      )}
      <Pager pages={pages} oldest={oldest} />
    </Card>
  );
}

function Members({ topic }: { topic: string }) {
  const { value } = usePoll<Partial<Presence>>(`${pathOf(topic)}/presence?limit=${MAX_MEMBERS}`, INTERVAL_MS);
  const { members = [], count = 0 } = value ?? {};
  const shown = members.length < count ? `${members.length} of ` : '';
  return (
    <Card title="Members" aside={<small>{value && shown + formatCount(count)}</small>}>
      <MemberList members={members} />
      {value && count === 0 && <Empty title="Nobody is here">A client joins by subscribing.</Empty>}
    </Card>
  );
}
