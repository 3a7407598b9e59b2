import type { Clients } from '../../support/server.ts';

/** An agent-platform WebSocket that has authenticated. */
export async function platformClient(server: Clients, token: string) {
  const client = await server.connect(null);
  client.send({ type: 'auth', payload: { token } });
  const { payload: welcome } = await client.next('auth_success');
  const ask = (type: string, id: string, payload?: object) => {
    client.send({ type, id, payload });
    return client.frames.take((frame) => frame.id === id, `the reply to ${id}`);
  };
  const of = (prefix: string) => client.frames.all.filter(({ type }) => type.startsWith(prefix));
  return Object.assign(client, { welcome, ask, of });
}
