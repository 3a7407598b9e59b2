import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import {
  claimedSource,
  handOver,
  handOverLater,
  onFirstRead,
} from '../../transports/http/wire/first-read.ts';
import { Request } from '../../transports/http/wire/request.ts';
import { Pacer } from '../../transports/pacer.ts';

test('a pacer starts so many tasks in a turn, in order, and a newcomer waits behind the rest', async () => {
  const pacer = new Pacer(2);
  const started: number[] = [];
  const add = (n: number) => pacer.run(() => started.push(n));
  [1, 2, 3, 4, 5].forEach(add);
  assert.deepEqual(started, [1, 2]);
  await setImmediate();
  add(6);
  assert.deepEqual(started, [1, 2, 3, 4]);
  await setImmediate();
  await setImmediate();
  add(7);
  assert.deepEqual(started, [1, 2, 3, 4, 5, 6, 7]);
});

test("a pacer's sources take turns", async () => {
  const pacer = new Pacer(1);
  const started: string[] = [];
  for (const name of ['a1', 'a2', 'a3', 'a4', 'b1']) pacer.run(() => started.push(name), name[0]);
  while (pacer.waitingCount > 0) await setImmediate();
  assert.deepEqual(started, ['a1', 'a2', 'b1', 'a3', 'a4']);
});

test('requests are told apart by their tokens, wherever those stand', () => {
  const heads = (token: string) => [
    `GET /a HTTP/1.1\r\nAuthorization: Bearer ${token}\r\nHost: a\r\n\r\n`,
    `POST /b HTTP/1.1\r\nauthorization: ${token}\r\n\r\n{}`,
    `GET /c?token=${token}&since=0 HTTP/1.1\r\n\r\n`,
  ];
  const sources = (token: string) => new Set(heads(token).map((head) => claimedSource(Buffer.from(head))));
  const [one, other] = [sources('same.claims.first-signature'), sources('same.claims.other-signature')];
  assert.deepEqual([one.size, other.size, one.union(other).size], [1, 1, 2]);
});

for (const when of ['at once', 'later']) {
  test(`a body stays in the kernel until it is read, when its socket is handed over ${when}`, async (t) => {
    const http = createHttpServer({ IncomingMessage: Request });
    const front = createServer({ pauseOnConnect: true }, (socket) =>
      onFirstRead(socket, 10_000, assert.fail, (bytes) =>
        when === 'later'
          ? setImmediate().then(handOverLater(http, socket, bytes))
          : handOver(http, socket, bytes),
      ),
    );
    await once(front.listen(0, '127.0.0.1'), 'listening');
    const client = connect(front.address().port, '127.0.0.1');
    const body = randomBytes(2 ** 22);
    const head = `POST / HTTP/1.1\r\nHost: a\r\nContent-Length: ${body.length}\r\n\r\n`;
    client.write(Buffer.concat([Buffer.from(head), body]));
    const [request] = await once(http, 'request');
    t.after(() => [client.destroy(), request.socket.destroy(), front.close()]);
    for (let turns = 0; turns < 20; turns++) await setImmediate();
    assert.ok(request.socket.bytesRead <= 2 ** 17, `${request.socket.bytesRead} bytes were read`);
    assert.ok(body.equals(await buffer(request)));
  });
}

test('a task that is cancelled while it waits never starts', async () => {
  const pacer = new Pacer(1);
  const started: number[] = [];
  const tasks = [1, 2, 3].map((n) => () => void started.push(n));
  for (const task of tasks) pacer.run(task);
  pacer.cancel(tasks[1]);
  assert.equal(pacer.waitingCount, 1);
  while (pacer.waitingCount > 0) await setImmediate();
  assert.deepEqual(started, [1, 3]);
});
