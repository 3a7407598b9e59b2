import type { StreamStatus } from '../protocol.ts';
import type { PubSub } from '../pubsub.ts';
import type { Stream } from '../subscription/stream.ts';
import { pathSegment, topicPath } from '../topic.ts';

export interface RunRequest {
  input: unknown;
  agentId?: string;
  context?: Record<string, unknown>;
  signal?: AbortSignal;
}

/** A run is a stream whose id is the run's. Iterating it follows the answer from its start to its end. */
export interface Run extends AsyncIterable<Stream> {
  id: string;
  topic: string;
  cancel(): Promise<{ run_id: string; status: StreamStatus }>;
}

/** Asks the server's agent backend for an answer in `topic`. It is never retried, since that could run it twice. */
export async function startRun(
  client: PubSub,
  topic: string,
  { input, agentId, context, signal }: RunRequest,
): Promise<Run> {
  const path = `${topicPath(topic)}/runs`;
  const body = { input, agent_id: agentId, context };
  const { run_id: id } = await client.request('POST', path, { body, signal, retry: false });
  return {
    id,
    topic,
    cancel: () => client.request('DELETE', `${path}/${pathSegment(id)}`),
    [Symbol.asyncIterator]: () => client.stream(topic, id, { signal }),
  };
}
