export interface Session {
  url: string;
  token: string;
  model: { name: string; scripted: boolean };
}

async function post<Answer>(path: string, body: object): Promise<Answer> {
  const response = await fetch(path, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  return answer;
}

export const openSession = (session: string) => post<Session>('/api/session', { session });
export const askQuestion = (session: string, text: string) => post('/api/questions', { session, text });
