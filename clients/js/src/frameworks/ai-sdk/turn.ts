import type { UIMessage } from 'ai';

/** The type of the message that tells a chat's readers of a turn. */
export const TURN = 'chat.turn';

/** The body that the transport posts: the AI SDK's own, and the id of the stream that it will read. */
export interface ChatRequest<Message extends UIMessage = UIMessage> {
  id: string;
  messages: Message[];
  streamId: string;
  trigger?: 'submit-message' | 'regenerate-message';
  messageId?: string;
}

/**
 * One request and its answer. Each has a stream of its own, even one that continues a message, so an approval
 * may come long after the first part's stream has expired.
 */
export interface Turn<Message extends UIMessage = UIMessage> {
  streamId: string;
  /** The id of the assistant's message. */
  answerId: string;
  /** The id of the last message that stays as it is. */
  after: string | null;
  /** What follows that one: the user's message, or the assistant's that is continued. */
  message?: Message;
  /** How many parts the continued message has. */
  continues?: number;
  /** The message was too large to publish, and `after` is its own id. */
  omitted?: true;
}

/** The assistant's message that a request goes on with, as after an approval or a tool's output. */
export function continuedBy<Message extends UIMessage>({
  messages,
  trigger,
  messageId,
}: Pick<ChatRequest<Message>, 'messages' | 'trigger' | 'messageId'>): Message | undefined {
  if (trigger === 'regenerate-message') return undefined;
  const message = messages.find(({ id }) => id === messageId) ?? messages.at(-1);
  return message?.role === 'assistant' ? message : undefined;
}

export function turnOf<Message extends UIMessage>(request: Omit<ChatRequest<Message>, 'id'>): Turn<Message> {
  const { messages, streamId } = request;
  const continued = continuedBy(request);
  const message = continued ?? messages.at(-1);
  const after = messages[messages.lastIndexOf(message!) - 1]?.id ?? null;
  return {
    streamId,
    answerId: continued?.id ?? streamId,
    after,
    message,
    continues: continued?.parts.length,
  };
}

/** Tabs that continue a message from the same state name the same stream, so the backend runs it once. */
export function continuationId({ id, parts }: UIMessage): string {
  return `${id.replace(/[^\w:-]/g, '_').slice(-100)}.${parts.length}.`;
}

/** The turn of a stream that was not announced, or whose announcement a restarted host has lost. */
export function inferTurn<Message extends UIMessage>(streamId: string, messages: Message[]): Turn<Message> {
  const before = messages.filter(({ id }) => id !== streamId);
  const last = before.at(-1);
  const continues = last && streamId.startsWith(continuationId(last));
  return turnOf({ streamId, messages: before, trigger: continues ? 'submit-message' : 'regenerate-message' });
}

/** The chat as it stands when the turn's answer begins, or nothing if the turn follows a message that it lacks. */
export function beginTurn<Message extends UIMessage>(
  { after, message, continues }: Turn<Message>,
  messages: Message[],
): Message[] | undefined {
  const kept = messages.findIndex(({ id }) => id === after) + 1;
  if (after !== null && kept === 0) return undefined;
  const later = continues === undefined ? [] : messages.slice(message ? kept + 1 : kept);
  return [...messages.slice(0, kept), ...(message ? [message] : []), ...later];
}

/** Those of a topic's turns whose answers a saved chat does not have yet. */
export function unansweredTurns<Known extends Partial<Turn>>(turns: Known[], messages: UIMessage[]): Known[] {
  const answered = turns.findLastIndex(({ streamId, answerId = streamId, continues = -1 }) =>
    messages.some(({ id, parts }) => id === answerId && parts.length > continues),
  );
  // A regenerated answer has left the chat, and is not to be read again on the way to its successor.
  const last = messages.at(-1);
  const begun = turns.findLastIndex(
    ({ after, message, continues = last?.parts.length }) =>
      last && (message?.id ?? after) === last.id && continues === last.parts.length,
  );
  return turns.slice(Math.max(answered + 1, begun));
}
