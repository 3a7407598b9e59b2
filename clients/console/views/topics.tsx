import { useState } from 'react';
import { counted, formatAge, formatCount } from '../format.ts';
import { Field } from '../parts/field.tsx';
import { Card, Empty, Heading } from '../parts/layout.tsx';
import { Notice } from '../parts/notice.tsx';
import { linkTo } from '../state/route.ts';
import { usePoll } from '../state/use-poll.ts';

interface TopicInfo {
  topic: string;
  subscribers: number;
  members: number;
  messages: number;
  last_message_at: number | null;
}

const LIMIT = '200';
const INTERVAL_MS = 2000;

export function Topics() {
  const [prefix, setPrefix] = useState('');
  const query = new URLSearchParams({ prefix: prefix.trim(), limit: LIMIT });
  const { value, error } = usePoll<{ topics: TopicInfo[]; has_more: boolean }>(
    `/v1/topics?${query}`,
    INTERVAL_MS,
  );
  const count =
    value &&
    (value.has_more
      ? `The first ${LIMIT}. Type a prefix to find others.`
      : counted(value.topics.length, 'topic'));
  return (
    <>
      <Heading title="Topics">Every topic on this host that has a subscriber or some history.</Heading>
      <div className="toolbar">
        <Field
          label="Name starts with"
          type="search"
          placeholder="chat.session."
          value={prefix}
          onChange={({ target }) => setPrefix(target.value)}
        />
      </div>
      {error && <Notice>{error.message}</Notice>}
      <Card title="Active topics" aside={<small>{count}</small>}>
        {value && value.topics.length > 0 && <TopicTable topics={value.topics} />}
        {value?.topics.length === 0 && (
          <Empty title={prefix ? 'No topic starts with that' : 'No topics yet'}>
            A topic appears when someone subscribes or <a href={linkTo('publish')}>publishes</a> to it.
          </Empty>
        )}
      </Card>
    </>
  );
}

function TopicTable({ topics }: { topics: TopicInfo[] }) {
  return (
    <table>
      <thead>
        <tr>
          <th>Topic</th>
          <th className="wide">Subscribers</th>
          <th>Members</th>
          <th>History</th>
          <th className="wide">Last message</th>
        </tr>
      </thead>
      <tbody>
        {topics.map(({ topic, subscribers, members, messages, last_message_at }) => (
          <tr key={topic}>
            <th scope="row">
              <a className="topic" href={linkTo('topics', topic)}>
                {topic}
              </a>
            </th>
            <td className="wide">{formatCount(subscribers)}</td>
            <td>{formatCount(members)}</td>
            <td>{formatCount(messages)}</td>
            <td className="wide">{last_message_at === null ? 'none' : formatAge(last_message_at)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
