import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { describe, test } from 'node:test';
import { Host } from '../production/support/host.ts';
import { eventually } from '../support/inbox.ts';
import { adminToken, token } from '../support/server.ts';
import { admin, rulesFor, scrape, scraped, scratchFile, verdict } from './support/operator.ts';
import { Receiver } from './support/receiver.ts';

describe('when a shard fails', { concurrency: true }, () => {
  test('its replacement has the revocations, the reloaded rules and the counts, and owns up to lost webhooks', async (t) => {
    const [RULES_FILE, backend] = [scratchFile(t, 'rules.yml'), await Receiver.start(t)];
    writeFileSync(RULES_FILE, rulesFor('old.*'));
    backend.answer = () => 503;
    const host = await Host.start(t, { WORKERS: '1', RULES_FILE, ...backend.environment });
    const [leaked, user] = [await token({ sub: 'ada', jti: 'leaked' }), await token({ sub: 'ada' })];
    await admin(host, 'revoke', { jti: 'leaked' });
    writeFileSync(RULES_FILE, rulesFor('new.*'));
    await admin(host, 'rules/reload');
    writeFileSync(RULES_FILE, 'half an edit');
    await host.publish('a', 1);
    await (await host.connect()).subscribe('a');
    const before = await scraped(host, { messages_published_total: 1, connections: 1, webhook_queued: 1 });

    await host.replace(0);
    assert.equal(await verdict(host, leaked, 'new.a'), 'token_revoked');
    assert.deepEqual(
      [await verdict(host, user, 'new.a'), await verdict(host, user, 'old.a')],
      ['ok', 'forbidden'],
    );
    await host.publish('a', 2);
    const after = await scraped(host, {
      messages_published_total: 2,
      connections: 0,
      shard_restarts_total: 1,
      revocations: 1,
      'webhook_events_total{outcome="lost"}': 1,
    });
    for (const name of Object.keys(before).filter((name) => /_(total|bucket|count|sum)\b/.test(name)))
      assert.ok(after[name] >= before[name], name);
    assert.equal((await host.logged('Webhook events were lost')).reason, 'their shard died');
  });

  test('by hanging, a scrape is still answered, and an order says that it has not been obeyed', async (t) => {
    const host = await Host.start(t, { SHARD_TIMEOUT: '600' });
    for (const topic of ['a', 'b', 'c', 'd']) await host.publish(topic, 1);
    await scraped(host, { messages_published_total: 4 });
    host.inject(1, 'block');
    // A request that the hung shard has been given goes unanswered, so ask on new sockets until one is not.
    const viaLiveShard = await liveSocket(host);
    await scraped(viaLiveShard, { shards: 2, shards_answering: 1 });
    assert.equal((await scrape(viaLiveShard)).messages_published_total, 4);
    const { status, text } = await admin(viaLiveShard, 'revoke', { jti: 'any' });
    assert.equal(status, 503);
    assert.match(text, /shard 1 of this host/);
  });
});

/** Clients whose requests all share one socket, which a shard has answered on since the hang. */
async function liveSocket(host: Host): Promise<any> {
  const agent = await eventually(async () => {
    const candidate = new Agent({ keepAlive: true, maxSockets: 1 });
    const answer = await send(candidate, host.url, 'GET', '/metrics', {}, AbortSignal.timeout(1000)).catch(
      () => undefined,
    );
    return answer?.text.includes('ringcast_shards_answering 1') ? candidate : candidate.destroy();
  });
  return { http: (method, path, options) => send(agent!, host.url, method, path, options) };
}

async function send(
  agent: Agent,
  url: string,
  method: string,
  path: string,
  { body }: any,
  signal?: AbortSignal,
) {
  const headers = { authorization: `Bearer ${adminToken}` };
  const [response] = await once(
    request(url + path, { agent, method, headers, signal }).end(JSON.stringify(body)),
    'response',
  );
  return { status: response.statusCode, text: await text(response) };
}
