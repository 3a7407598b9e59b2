import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { after, before, describe, it } from 'node:test';
import { endingEvents, openingEvent, tokenEvent } from '../../bench/wire/openai.ts';
import { BLANK_STAMP } from '../../bench/wire/stamp.ts';
import { admin } from '../admin/support/operator.ts';
import { needsRedis, TestRedis } from '../support/redis-server.ts';
import { type Clients, serviceToken, startTestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { Dictation } from './dictation.ts';
import { FaultyLink } from './faulty-link.ts';
import { HostProcess } from './host-process.ts';
import {
  dataOf,
  gapsOf,
  historyOf,
  Hosts,
  pour,
  range,
  reader,
  textOf,
  untilStatus,
  write,
} from './hosts.ts';
import { checkOutReleased, needsReleased, RELEASES } from './released.ts';

const WORDS = range(12).map((n) => `wörd ${n} `);
const chunkOf = (word: string) => tokenEvent(1, 3).replace(BLANK_STAMP, word);
const streamOn = async (host: Clients, topic: string) =>
  (await host.http('GET', `/v1/topics/${topic}/streams/s1`)).json;
const untilText = (client: SocketClient, text: string) =>
  client.frames.until(() => textOf(client.messages) === text, `the text "${text}"`);

function post(host: Clients, topic: string) {
  const headers = { authorization: `Bearer ${serviceToken}`, 'content-type': 'text/event-stream' };
  const upload = request(`${host.url}/v1/topics/${topic}/streams?id=s1`, { method: 'POST', headers });
  const answered = once(upload, 'response');
  upload.write(openingEvent(1));
  return {
    write: (text: string) => upload.write(text),
    async end() {
      upload.end(endingEvents(1));
      (await answered)[0].resume();
    },
  };
}

async function link(host: Clients, topic: string, fields: object = {}) {
  const client = await SocketClient.open(host.wsUrl.replace(/ws$/, 'v1/pipe'));
  const send = (text: string) => {
    const head = Buffer.from([0, 0, 0, 0, 1, 0, 0, 0, 0]);
    head.writeUInt32BE(Buffer.byteLength(text), 5);
    client.socket.send(Buffer.concat([head, Buffer.from(text)]));
  };
  client.send({ type: 'open', ref: 1, token: serviceToken, topic, id: 's1', attempt: 'a1', ...fields });
  await client.next('opened');
  send(openingEvent(1));
  return {
    client,
    write: send,
    async end() {
      send(endingEvents(1));
      client.send({ type: 'end', ref: 1 });
      await client.next('ended');
      await client.close();
    },
  };
}

/** Word by word, each seen by every reader before the next, so that each is an entry of its own. */
async function dictate(
  pipe: { write(text: string): unknown },
  readers: SocketClient[],
  from: number,
  to: number,
) {
  for (let n = from; n < to; n++) {
    pipe.write(chunkOf(WORDS[n]));
    for (const client of readers) await untilText(client, WORDS.slice(0, n + 1).join(''));
  }
}

const skip = needsRedis.skip || needsReleased.skip;

describe('an earlier version that joins in mid-answer', { skip, concurrency: true }, () => {
  for (const commit of RELEASES) {
    it(`${commit} reads all that was written under claims, and costs nobody a gap`, async (t) => {
      const released = checkOutReleased(commit);
      t.after(() => released.remove());
      await using redis = await TestRedis.start();
      await using link = await FaultyLink.to(redis.port);
      await using hosts = new Hosts(redis.url);
      const current = await hosts.start();
      link.proxy.stall();
      const environment = { REDIS_URL: link.url, REDIS_PREFIX: hosts.prefix, REDIS_TIMEOUT: '0.5' };
      await using old = await HostProcess.start(environment, released.cli);
      const client = await reader(current, 'late');
      const answer = new Dictation(await current.connect(), 'late', redis, hosts);
      await answer.untilClaimed();
      await answer.say(3);
      await answer.untilUnclaimed();
      await answer.untilClaimed();
      link.restore();
      let isReady = false;
      const ready = untilStatus(old, 200).finally(() => (isReady = true));
      while (!isReady) await answer.say(1).then(() => redis.call('ping'));
      await ready;

      const late = await reader(old, 'late', { since: 1 });
      const replayed = answer.text;
      assert.equal(textOf(late.subscribed.history), replayed);
      await answer.say(6);
      assert.equal((await old.publish('late', 'plain')).offset, answer.receipts.length + 1);
      await answer.say(6);
      await answer.heardBy([client]);
      await untilText(late, answer.text.slice(replayed.length));
      assert.deepEqual(gapsOf(late), []);
    });
  }
});

describe('the released version on the same Redis', { skip }, () => {
  let redis, released, old, current;
  const startCurrent = () => startTestServer({ redisUrl: redis.url });
  before(async () => {
    redis = await TestRedis.start();
    released = checkOutReleased();
    [old, current] = await Promise.all([
      HostProcess.start({ REDIS_URL: redis.url }, released.cli),
      startCurrent(),
    ]);
  });
  after(async () => {
    await Promise.all([old[Symbol.asyncDispose](), current.close()]);
    await redis.stop();
    released.remove();
  });

  it('obeys a revocation, whose answer does not wait for it to confirm', async () => {
    const client = await old.connect(await token({ sub: 'ada', jti: 'stolen' }));
    assert.equal((await admin(current, 'revoke', { jti: 'stolen' })).status, 200);
    assert.equal((await client.closed).code, 4001);
  });

  it('shares one order of a topic', async () => {
    const readers = [await reader(old, 'order'), await reader(current, 'order')];
    for (const n of range(10)) await readers[n % 2].publish('order', n);
    for (const client of readers) assert.deepEqual(await dataOf(client, 10), range(10));
    assert.deepEqual(
      readers[0].messages.map(({ id }) => id),
      readers[1].messages.map(({ id }) => id),
    );
  });

  for (const [name, open] of Object.entries({
    'a POST to the old host': (topic: string) => post(old, topic),
    'a POST to the new host': (topic: string) => post(current, topic),
    'the link of the new host': (topic: string) => link(current, topic),
  })) {
    it(`carries an answer from ${name} to live and late readers of both`, async () => {
      const topic = name.replaceAll(' ', '-');
      const readers = [await reader(old, topic), await reader(current, topic)];
      const pipe = await open(topic);
      await dictate(pipe, readers, 0, 5);
      readers.push(await reader(old, topic, { since: 1 }));
      const replayed = textOf(readers.pop()!.subscribed.history);
      assert.equal(replayed, WORDS.slice(0, 5).join(''));
      await dictate(pipe, readers, 5, 9);
      pipe.write(WORDS.slice(9).map(chunkOf).join(''));
      await pipe.end();
      for (const client of readers) {
        await client.message('message.complete');
        assert.deepEqual([textOf(client.messages), gapsOf(client)], [WORDS.join(''), []]);
      }
      for (const host of [old, current]) assert.equal((await streamOn(host, topic)).content, WORDS.join(''));
    });
  }

  it("carries an answer whose link broke to the old host's readers, with no repeat", async () => {
    const client = await reader(old, 'broken');
    const first = await link(current, 'broken');
    await dictate(first, [client], 0, 6);
    await first.client.close();
    const second = await link(current, 'broken', { returning: true });
    second.write(WORDS.slice(0, 6).map(chunkOf).join(''));
    await dictate(second, [client], 6, 12);
    await second.end();
    await client.message('message.complete');
    assert.equal((await streamOn(old, 'broken')).content, WORDS.join(''));
  });

  for (const [code, interrupt] of Object.entries({
    stream_cancelled: (other, topic) => other.request({ type: 'cancel', topic, stream_id: 's1' }),
    stream_superseded: (other, topic) => write(other, topic, 'stream.start'),
  })) {
    it(`shuts a producer out with ${code}, whichever host it is on`, async () => {
      for (const [index, [here, there]] of [
        [current, old],
        [old, current],
      ].entries()) {
        const [topic, producer] = [`${code}.${index}`, await here.connect()];
        for (const content of 'abcd') await write(producer, topic, 'token', { content });
        await interrupt(await there.connect(), topic);
        assert.equal((await write(producer, topic, 'token', { content: 'e' })).code, code);
      }
    });
  }

  it('opens all that the old host stored, once it has gone', async () => {
    const producer = await old.connect();
    const keyed = { body: { data: 'once' }, headers: { 'idempotency-key': 'k' } };
    const receipt = (await old.http('POST', '/v1/topics/kept/messages', keyed)).json;
    for (const n of range(3)) producer.send({ type: 'publish', topic: 'kept', data: n });
    for (const content of WORDS) pour(producer, 'ended', 'token', { content });
    await write(producer, 'ended', 'message.complete');
    const token = (host: Clients, content: string) =>
      host.publish('open', { stream_id: 's1', content }, { type: 'token' });
    await token(old, 'begun, ');
    await old.closeClients();
    await old.kill();

    await using next = await startCurrent();
    assert.deepEqual((await historyOf(next, 'kept')).data, ['once', 0, 1, 2]);
    assert.equal((await next.http('POST', '/v1/topics/kept/messages', keyed)).json.id, receipt.id);
    const ended = await streamOn(next, 'ended');
    assert.deepEqual([ended.status, ended.content], ['completed', WORDS.join('')]);
    for (const content of ['and ', 'carried ', 'on']) await token(next, content);
    assert.equal((await streamOn(next, 'open')).content, 'begun, and carried on');
  });
});
