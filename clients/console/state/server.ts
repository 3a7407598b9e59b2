import type { OutgoingMessage, Receipt } from '@ringcast/client';

/** Taken from the page's own address, so that the console also works under a proxy's path prefix. */
export const SERVER_URL = location.origin + location.pathname.replace(/\/console\/*$/, '');

/** Publishes JSON as it was typed. The client's `publish` takes a value, which would round 9007199254740993. */
export async function publishJson(
  token: string,
  topic: string,
  json: string,
  fields: Omit<OutgoingMessage, 'data'>,
): Promise<Receipt> {
  try {
    JSON.parse(json);
  } catch (error) {
    throw new Error(`The data is not JSON: ${(error as Error).message}`, { cause: error });
  }
  const message = `${JSON.stringify({ topic, ...fields }).slice(0, -1)},"data":${json}}`;
  const response = await fetch(`${SERVER_URL}/v1/messages`, {
    method: 'POST',
    headers: { authorization: `Bearer ${token}` },
    body: `{"messages":[${message}]}`,
  });
  const answer = await response.json().catch(() => ({ message: `The server answered ${response.status}` }));
  const result = answer.results?.[0] ?? answer;
  if (result.id === undefined) throw new Error(result.message);
  return result;
}
