import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { test } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { onEveryShape, serviceToken, token } from '../support/server.ts';

const publishing = (topic: string, body: string) =>
  `POST /v1/topics/${topic}/messages HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${serviceToken}\r\n` +
  `Content-Length: ${body.length}\r\n\r\n${body}`;

onEveryShape(
  {},
  (server) => {
    function open(t) {
      const socket = connect(Number(new URL(server().url).port), '127.0.0.1');
      const line = { socket, text: '' };
      t.after(() => socket.destroy());
      socket.setEncoding('latin1').on('data', (text) => (line.text += text));
      return line;
    }
    const offsetsIn = (text: string) =>
      [...text.matchAll(/"offset":(\d+)/g)].map((match) => Number(match[1]));

    test("a thousand pipelined requests are all answered, and another's goes between them", async (t) => {
      const [line, other] = [open(t), await server().connect()];
      line.socket.write(publishing('deep', '{"data":1}').repeat(1000));
      await once(line.socket, 'data');
      const { offset } = await other.publish('deep', 2);
      await eventually(() => offsetsIn(line.text).length === 1000);
      assert.ok(offset < 900, `it came as number ${offset}`);
      assert.equal(new Set([offset, ...offsetsIn(line.text)]).size, 1001);
    });

    test('a body of tiny chunks comes whole from a user, and with no token it still gets its refusal', async (t) => {
      const body = `{"data":"${'x'.repeat(20_000)}"}`;
      const post = (headers: string) => {
        const line = open(t);
        line.socket.write(
          `POST /v1/topics/user.ada.a/messages HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n${headers}\r\n` +
            `${body.replace(/./g, '1\r\n$&\r\n')}0\r\n\r\n`,
        );
        return line;
      };
      const as = await token({ sub: 'ada', pubsub: { publish: ['user.ada.a'] } });
      const [user, stranger] = [post(`Authorization: ${as}\r\n`), post('')];
      await once(stranger.socket, 'end');
      assert.match(stranger.text, /^HTTP\/1.1 401 [^]*"unauthenticated"[^]*\}$/);
      await eventually(() => offsetsIn(user.text).length === 1);
      const { messages } = (await server().http('GET', '/v1/topics/user.ada.a/history')).json;
      assert.equal(messages[0].data.length, 20_000);
    });

    test('a body with many blank lines comes whole, and a handshake may follow on its socket', async (t) => {
      const line = open(t);
      line.socket.write(publishing('blank', `{"data":[${'1,\r\n\r\n'.repeat(5000)}1]}`));
      await eventually(() => offsetsIn(line.text).length === 1);
      const { messages } = (await server().http('GET', '/v1/topics/blank/history')).json;
      assert.equal(messages[0].data.length, 5001);
      line.socket.write(
        `GET /ws?token=${serviceToken} HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n` +
          `Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==\r\n\r\n`,
      );
      await eventually(() => line.text.includes('auth.ok'));
      const ping = '{"type":"ping"}';
      line.socket.write(
        Buffer.concat([Buffer.from([0x81, 0x80 | ping.length, 0, 0, 0, 0]), Buffer.from(ping)]),
      );
      await eventually(() => line.text.includes('"pong"'));
    });
  },
  [0, 2],
);
