import type { Message, PubSub } from '@ringcast/client';
import type { Model, Turn } from './model.ts';

/**
 * Publishes a question, and has the model answer it. It resolves as soon as the question is out: the answer
 * belongs to the topic, not to the request, so a reload does not disturb it.
 */
export async function ask(ringcast: PubSub, model: Model, topic: string, text: string): Promise<string> {
  const { messages } = await ringcast.history(topic, { limit: 200 });
  const { id } = await ringcast.publish(topic, { type: 'question', data: { text } });
  model
    .answer([...messages.flatMap(turnOf), { role: 'user', content: text }])
    // When a reader presses stop, `pipe` closes the provider's response.
    .then((response) => ringcast.pipe(topic, response, { id }))
    .catch((error: Error) => console.error(`The answer failed: ${error.message}`));
  return id;
}

/** The topic's history is this example's only memory. A real application keeps its chats in a database. */
function turnOf({ type, data }: Message): Turn[] {
  if (type === 'question') return [{ role: 'user', content: data.text }];
  return type === 'message.complete' ? [{ role: 'assistant', content: data.content }] : [];
}
