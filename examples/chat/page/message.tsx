import { getToolName, isToolUIPart, type DynamicToolUIPart, type ToolUIPart, type UIMessage } from 'ai';
import { memo } from 'react';
import Markdown from 'react-markdown';
import remarkGfm from 'remark-gfm';

/** Absent for someone who may not answer a request for approval. */
type Approve = ((response: { id: string; approved: boolean }) => unknown) | undefined;

const INTERRUPTIONS = { stopped: 'Stopped', failed: 'This answer broke off' };
const TOOL_STATES = {
  'input-streaming': 'Preparing',
  'input-available': 'Running',
  'approval-requested': 'Needs approval',
  'approval-responded': 'Answered',
  'output-available': 'Done',
  'output-denied': 'Declined',
  'output-error': 'Failed',
};

export const Message = memo(function Message({ message, approve }: { message: UIMessage; approve: Approve }) {
  const { role, parts } = message;
  const { interrupted } = (message.metadata ?? {}) as { interrupted?: keyof typeof INTERRUPTIONS };
  // A source's address comes from a tool or a model, so only the web's schemes become links.
  const sources = parts
    .filter((part) => part.type === 'source-url')
    .filter(({ url }) => /^https?:/.test(url));
  return (
    <article className={role}>
      {parts.map((part, index) => {
        if (isToolUIPart(part)) return <Tool key={index} part={part} approve={approve} />;
        if (part.type !== 'text') return null;
        if (role === 'user') return <p key={index}>{part.text}</p>;
        // Fetching an image that a model names could carry the conversation to another site.
        return (
          <Markdown key={index} remarkPlugins={[remarkGfm]} disallowedElements={['img']}>
            {part.text}
          </Markdown>
        );
      })}
      {sources.length > 0 && (
        <footer aria-label="Sources">
          <small>Sources</small>
          {sources.map(({ url, title }, index) => (
            <a key={index} href={url} target="_blank" rel="noreferrer">
              {title ?? url}
            </a>
          ))}
        </footer>
      )}
      {interrupted && <small>{INTERRUPTIONS[interrupted]}</small>}
    </article>
  );
});

function Tool({ part, approve }: { part: ToolUIPart | DynamicToolUIPart; approve: Approve }) {
  return (
    <div className={`tool ${part.state}`}>
      <code>
        <b>{getToolName(part)}</b> {JSON.stringify(part.input)}
      </code>
      <small>{TOOL_STATES[part.state]}</small>
      {part.state === 'approval-requested' && approve && (
        <div>
          <button className="primary" onClick={() => approve({ id: part.approval.id, approved: true })}>
            Approve
          </button>
          <button onClick={() => approve({ id: part.approval.id, approved: false })}>Decline</button>
        </div>
      )}
    </div>
  );
}
