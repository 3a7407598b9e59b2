import { textOf, type Fields } from '../../fields.ts';
import { BodyError } from '../../limits.ts';

interface Shorthand {
  readonly stem: string;
  readonly content: string;
  readonly idField: string;
  readonly opening: (chunk: Fields) => Fields;
}

const SHORTHANDS = new Map<unknown, Shorthand>([
  [
    'TEXT_MESSAGE_CHUNK',
    {
      stem: 'TEXT_MESSAGE',
      content: 'CONTENT',
      idField: 'messageId',
      opening: ({ role, name }) => ({ role: role ?? 'assistant', name: name ?? undefined }),
    },
  ],
  [
    'REASONING_MESSAGE_CHUNK',
    {
      stem: 'REASONING_MESSAGE',
      content: 'CONTENT',
      idField: 'messageId',
      opening: () => ({ role: 'reasoning' }),
    },
  ],
  [
    'TOOL_CALL_CHUNK',
    {
      stem: 'TOOL_CALL',
      content: 'ARGS',
      idField: 'toolCallId',
      opening: ({ toolCallName, parentMessageId }) => ({
        toolCallName,
        parentMessageId: parentMessageId ?? undefined,
      }),
    },
  ],
]);
const ENDS_ALL = /^(RUN_|MESSAGES_SNAPSHOT$)/;
const ENDS_NONE = /^(RAW$|ACTIVITY_|REASONING_ENCRYPTED_VALUE$|SUBAGENT_STARTED$)/;

interface Open {
  readonly shorthand: Shorthand;
  readonly id: unknown;
  readonly agent: unknown;
}

/** Spells `*_CHUNK` events out as a start, content and an end. Each agent of a run has at most one open. */
export class ChunkExpander {
  readonly #open = new Map<unknown, Open>();

  expand(event: Fields): Fields[] {
    const type = textOf(event.type);
    const shorthand = SHORTHANDS.get(type);
    if (shorthand) return this.#expandChunk(event, shorthand);
    if (this.#open.size === 0 || ENDS_NONE.test(type)) return [event];
    const agents = ENDS_ALL.test(type) ? [...this.#open.keys()] : [event.subagentRunId ?? undefined];
    return [...agents.flatMap((agent) => this.#end(agent)), event];
  }

  #expandChunk(chunk: Fields, shorthand: Shorthand): Fields[] {
    const { stem, content, idField, opening } = shorthand;
    const id = chunk[idField] ?? undefined;
    const tag = chunk.subagentRunId ?? undefined;
    const { metadata, delta } = chunk;
    const events: Fields[] = [];
    let open = this.#continued(shorthand, id, tag);
    if (open === undefined) {
      if (id === undefined)
        throw new BodyError('stream_malformed', `The first ${stem}_CHUNK needs a ${idField}`);
      events.push(...this.#end(tag));
      this.#open.set(tag, (open = { shorthand, id, agent: tag }));
      events.push({ ...eventOf(open, 'START'), ...opening(chunk), metadata });
    }
    if (typeof delta === 'string' || (events.length === 0 && metadata !== undefined))
      events.push({ ...eventOf(open, content), delta: textOf(delta), metadata });
    return events;
  }

  #continued(shorthand: Shorthand, id: unknown, tag: unknown): Open | undefined {
    const fits = (open: Open): boolean =>
      open.shorthand === shorthand && (id === undefined || open.id === id);
    const own = this.#open.get(tag);
    if (own && fits(own)) return own;
    return tag === undefined ? [...this.#open.values()].find(fits) : undefined;
  }

  #end(agent: unknown): Fields[] {
    const open = this.#open.get(agent);
    this.#open.delete(agent);
    return open ? [eventOf(open, 'END')] : [];
  }
}

function eventOf({ shorthand, id, agent }: Open, step: string): Fields {
  return { type: `${shorthand.stem}_${step}`, [shorthand.idField]: id, subagentRunId: agent };
}
