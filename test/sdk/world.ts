import { setTimeout } from 'node:timers/promises';
import { decodeJwt } from 'jose';
import { TcpProxy } from '../support/proxy.ts';
import { serviceToken, startTestServer, token } from '../support/server.ts';
import { startAgent } from './agent.ts';

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);
export const reconnecting = ({ state }) => state.at(-1)?.state === 'reconnecting';

/** One real server. Each test gets a stage on it: a topic, a link that it can break, and a backend. */
export async function startWorld() {
  const agent = await startAgent();
  const server = await startTestServer({
    sseKeepalive: '100ms',
    workers: 2,
    agentUrl: agent.url,
    dialects: 'event-bus,spaces,event-channels',
  });
  let stageCount = 0;

  async function publish(topic, ...values) {
    for (const data of values) await server.publish(topic, data);
  }

  async function history(topic) {
    return (await server.http('GET', `/v1/topics/${topic}/history`)).json.messages.map(({ data }) => data);
  }

  function producer(topic, id) {
    const send = (type, data = {}) => server.publish(topic, { stream_id: id, ...data }, { type });
    const tokens = async (...texts) => {
      for (const content of texts) await send('token', { content });
    };
    return { send, tokens };
  }

  async function stage(t) {
    const session = `s${++stageCount}`;
    const topic = `chat.session.${session}`;
    const link = await TcpProxy.start(server.running.httpPort);
    t.after(() => link.close());

    async function whileDown(work) {
      link.stall();
      link.cut();
      await work();
      link.resume();
    }

    /** As `whileDown`, but attempts fail at once instead of hanging. */
    async function whileRefused(work) {
      link.ownAnswer = { status: 502, type: 'text/plain', body: 'Bad gateway' };
      link.cut();
      await work();
      link.ownAnswer = undefined;
    }

    return {
      url: `http://127.0.0.1:${link.port}`,
      server,
      topic,
      link: Object.assign(link, { whileDown, whileRefused }),
      publish,
      history,
      produce: (id) => producer(topic, id),
      tokenFor: (sub, { lifeSeconds = 3600, ...claims } = {}) =>
        token({ sub, sessions: [session], ...claims }, lifeSeconds),
      pastExpiry: (brief) => setTimeout(decodeJwt(brief).exp * 1000 + 200 - Date.now()),
    };
  }

  return { stage, serviceToken, wsUrl: server.wsUrl, close: () => server.close().then(agent.close) };
}
