import { topicSegment } from '../topic.ts';

export interface ChatTopicOption {
  /** The topic of a conversation. By default `chat.session.<id>`, which the default rules know. */
  topic?: (id: string) => string;
}

export function chatTopic(id: string, { topic }: ChatTopicOption): string {
  return topic ? topic(id) : `chat.session.${topicSegment(id)}`;
}
