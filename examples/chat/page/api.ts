import type { UIMessage } from 'ai';

export interface Session {
  user: string;
  ringcastUrl: string;
  model: string;
}

export interface SavedChat {
  id: string;
  owner: string;
  readers: string[];
  messages: UIMessage[];
}

export async function api<Result>(
  path: string,
  body?: object,
  method = body ? 'POST' : 'GET',
): Promise<Result> {
  const headers = { 'content-type': 'application/json' };
  const response = await fetch(`/api${path}`, { method, headers, body: JSON.stringify(body) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
