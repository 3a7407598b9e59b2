import type { Stream } from '@ringcast/client';

type Part = Stream['parts'][number];

const MAX_PARTS = 200;
const MAX_JSON_LENGTH = 2000;

/** An answer's parts in order. Addresses are shown as text: nothing that a producer names is linked or fetched. */
export function PartList({ parts }: { parts: Part[] }) {
  const skipped = Math.max(0, parts.length - MAX_PARTS);
  return (
    <ol className="parts">
      {skipped > 0 && <li>{skipped} earlier parts are not shown.</li>}
      {parts.slice(skipped).map((part, at, shown) => (
        <li key={skipped + at} className={at > 0 && part.step !== shown[at - 1]!.step ? 'step' : undefined}>
          <small>{asText(part.type)}</small>
          <div>
            <Content part={part} />
          </div>
        </li>
      ))}
    </ol>
  );
}

function Content({ part }: { part: Part }) {
  switch (part.type) {
    case 'text':
    case 'reasoning':
      return <p className={part.type}>{asText(part.text)}</p>;
    case 'tool': {
      const { name, input, result, error, approval } = part;
      const isWaiting = approval && approval.approved === undefined && result === undefined && !error;
      return (
        <>
          <b>{asText(name ?? part.id)}</b>{' '}
          <code>{'arguments' in part ? brief(part.arguments) : asText(input)}</code>{' '}
          {isWaiting && <span className="badge warning">Needs approval</span>}
          {approval?.approved === false && <span className="badge warning">Declined</span>}
          {result !== undefined && <code className="outcome">→ {brief(result)}</code>}
          {error !== undefined && <code className="outcome bad">→ {brief(error)}</code>}
        </>
      );
    }
    case 'source':
    case 'file':
      return (
        <>
          {asText((part.type === 'source' && part.title) || (part.filename ?? ''))}{' '}
          <code>{asText(part.url ?? '').slice(0, 200)}</code>
        </>
      );
    default: {
      const { type, step, ...fields } = part;
      return <code>{brief(fields)}</code>;
    }
  }
}

function brief(value: unknown): string {
  const json = JSON.stringify(value) ?? '';
  return json.length > MAX_JSON_LENGTH ? `${json.slice(0, MAX_JSON_LENGTH)}…` : json;
}

/** A producer that publishes its parts itself may put any JSON where a text belongs. */
export function asText(value: unknown): string {
  return typeof value === 'string' ? value : brief(value);
}
