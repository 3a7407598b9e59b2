import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { promisify } from 'node:util';
import { createGzip } from 'node:zlib';
import { needs } from '../support/needs.ts';
import { onEveryShape, serviceToken, token } from '../support/server.ts';
import { CHAT_ENDING, chatChunk, chatTokens, DONE, lines, sse } from './support/bodies.ts';
import { holds, newChat, Pipe, stateOf } from './support/pipe.ts';
import { Random } from '../support/random.ts';
import { recorded, recordedBodies } from './support/recorded.ts';
import { transcript, typesOf } from './support/transcript.ts';

/** Like httpx and requests, it looks for an answer only once it can write no more. */
const PYTHON_PRODUCER = `
import http.client, sys, time, urllib.parse
def words():
    while True:
        yield b"word "
        time.sleep(0.01)
url = urllib.parse.urlsplit(sys.argv[1])
connection = http.client.HTTPConnection(url.netloc)
try:
    connection.request("POST", f"{url.path}?{url.query}", words(), {"Authorization": sys.argv[2]})
except ConnectionError:
    print(connection.getresponse().read().decode())
`;

onEveryShape(
  {},
  (server) => {
    async function watchedChat() {
      const chat = await newChat();
      const reader = await server().sse(`topics=${chat.topic}`, chat.owner);
      await reader.next('subscribed');
      const url = `${server().url}/v1/topics/${chat.topic}/streams?id=s`;
      const stop = () => server().http('DELETE', `/v1/topics/${chat.topic}/streams/s`, { token: chat.owner });
      return { ...chat, reader, url, stop };
    }

    test('readers get each token as it arrives, and then the ending', async () => {
      const { topic, reader } = await watchedChat();
      const pipe = new Pipe(server(), topic, `id=s&metadata=${encodeURIComponent('{"model":\n"m"}')}`);
      assert.deepEqual((await reader.message()).data, { stream_id: 's', metadata: { model: 'm' } });
      for (const [index, content] of ['Hel', 'lo'].entries()) {
        pipe.write(chatTokens(content));
        assert.deepEqual((await reader.message('token')).data, { stream_id: 's', content, index });
      }
      const usage = { input_tokens: 1, output_tokens: 2, total_tokens: 3 };
      const answer = await pipe.end(sse(chatChunk({}, 'stop'), { choices: [], usage }) + DONE);
      assert.deepEqual(answer, { http: 200, stream_id: 's', status: 'completed' });
      assert.deepEqual((await reader.message()).data, {
        stream_id: 's',
        content: 'Hello',
        finish_reason: 'stop',
        usage,
      });
    });

    test(
      'each recorded response, piped in random pieces, gives its answer',
      { skip: recorded.skip },
      async () => {
        for (const [seed, { name, body, expected }] of recordedBodies().entries()) {
          const { topic } = await newChat();
          const pipe = new Pipe(server(), topic, '');
          for (const piece of new Random(seed).cut(body, 500)) pipe.write(piece);
          const { stream_id: id, status } = await pipe.end();
          const state = await stateOf(server(), topic, id);
          const calls = state.tool_calls.map(({ call_id: _id, ...call }: any) => call);
          const found = {
            format: expected.format,
            failed: status === 'failed',
            text: state.content,
            reasoning: state.reasoning,
            tool_calls: calls,
          };
          assert.deepEqual(found, expected, name);
        }
      },
    );

    test('a burst of chunks gives a message for each token, and leaves the connection fit for reuse', async (t) => {
      const { topic, reader } = await watchedChat();
      const socket = connect(server().running.httpPort, '127.0.0.1').setNoDelay(true);
      t.after(() => socket.destroy());
      const chunk = (data: string) => `${Buffer.byteLength(data).toString(16)}\r\n${data}\r\n`;
      const head = `Host: a\r\nAuthorization: ${serviceToken}\r\n`;
      socket.write(
        `POST /v1/topics/${topic}/streams?id=s HTTP/1.1\r\n${head}Transfer-Encoding: chunked\r\n\r\n`,
      );
      let index = 0;
      for (const count of [1, 1, 1, 3, 200, 1, 600]) {
        const tokens = Array.from({ length: count }, (_, n) => ['a', ' "é"', '\n', '日本'][n % 4] + n);
        socket.write(tokens.map((content) => chunk(chatTokens(content))).join(''));
        for (const content of tokens)
          assert.deepEqual((await reader.message('token')).data, { stream_id: 's', content, index: index++ });
      }
      socket.write(`${chunk(CHAT_ENDING)}0\r\n\r\nGET /healthz HTTP/1.1\r\n${head}Connection: close\r\n\r\n`);
      assert.match(await text(socket), /^HTTP\/1.1 200.*"completed".*HTTP\/1.1 200/s);
      const { content } = (await reader.message('message.complete')).data;
      assert.equal(content, transcript(reader.messages).text);
      assert.equal((await stateOf(server(), topic)).content, content);
    });

    test('network chunks may split a character, a CRLF or a JSON escape', async () => {
      const { topic, reader } = await watchedChat();
      const body = (
        chatTokens('é😀', '"\n\\') +
        chatTokens('X', 'Y').replace('X', '\\ud83d').replace('Y', '\\ude00') +
        DONE
      ).replaceAll('\n', '\r\n');
      const pipe = new Pipe(server(), topic);
      for (const byte of Buffer.from(body)) await setImmediate(pipe.write(Uint8Array.of(byte)));
      await pipe.end();
      assert.equal((await reader.message('message.complete')).data.content, 'é😀"\n\\😀');
      assert.equal(transcript(reader.messages).text, 'é😀"\n\\😀');
      assert.equal((await stateOf(server(), topic)).content, 'é😀"\n\\😀');
    });

    test('a compressed body is relayed as it arrives, and a broken one says so', async () => {
      const { topic, reader } = await watchedChat();
      const pipe = new Pipe(server(), topic, 'id=s', { 'content-encoding': 'gzip' });
      const gzip = createGzip();
      gzip.pipe(pipe.request);
      gzip.write(chatTokens('Hi'), () => gzip.flush());
      assert.equal((await reader.message('token')).data.content, 'Hi');
      gzip.end(CHAT_ENDING);
      assert.equal((await pipe.answer).status, 'completed');
      assert.equal(
        (await new Pipe(server(), topic, '', { 'content-encoding': 'gzip' }).end('plain')).code,
        'stream_malformed',
      );
    });

    test('a producer that is killed leaves an ending and its text', async () => {
      const { topic, reader } = await watchedChat();
      const pipe = new Pipe(server(), topic).write('So far');
      await reader.message('token');
      pipe.request.destroy();
      assert.equal((await reader.message('stream.error')).data.code, 'producer_disconnected');
      const { status, content } = await stateOf(server(), topic);
      assert.deepEqual([status, content], ['failed', 'So far']);
    });

    test('a producer that hangs up without waiting for the answer loses nothing', async () => {
      for (const [length, ending] of [
        [5, 'message.complete'],
        [99, 'stream.error'],
      ] as const) {
        const { topic, reader } = await watchedChat();
        const head = `POST /v1/topics/${topic}/streams?id=s HTTP/1.1\r\nHost: x\r\nAuthorization: ${serviceToken}\r\nContent-Length: ${length}`;
        connect(server().running.httpPort, '127.0.0.1')
          .on('error', () => {})
          .end(`${head}\r\n\r\nHello`)
          .resume();
        await reader.message(ending);
        assert.equal(transcript(reader.messages).text, 'Hello');
      }
    });

    test('a body that lacks only its last event, is malformed or reports an error fails with the cause', async () => {
      const tails = {
        stream_truncated: '',
        stream_malformed: 'data: {oops\n\n',
        busy: sse({ error: { code: 'busy', message: 'Later' } }),
      };
      for (const [code, tail] of Object.entries(tails)) {
        const { topic, reader } = await watchedChat();
        const answer = await new Pipe(server(), topic).end(chatTokens('So far') + tail);
        assert.deepEqual([answer.http, answer.status, answer.code], [200, 'failed', code]);
        assert.equal((await reader.message('stream.error')).data.code, code);
        assert.equal((await stateOf(server(), topic)).content, 'So far');
      }
    });

    test('a reload does not cancel; stop does, and a fetch producer learns of it', async () => {
      const { topic, owner, reader, url } = await watchedChat();
      let body!: ReadableStreamDefaultController;
      const init = { method: 'POST', headers: { authorization: serviceToken }, duplex: 'half' };
      const piped = fetch(url, {
        ...init,
        body: new ReadableStream({ start: (controller) => void (body = controller) }),
      });
      body.enqueue(Buffer.from('One'));
      await reader.message('token');
      await reader.close();
      body.enqueue(Buffer.from(' two'));
      await holds(server(), topic, 'One two');

      const reloaded = await server().connect(owner);
      assert.equal(transcript((await reloaded.subscribe(topic)).history).text, 'One two');
      assert.equal((await reloaded.request({ type: 'cancel', topic, stream_id: 's' })).status, 'cancelled');
      assert.deepEqual(await (await piped).json(), { stream_id: 's', status: 'cancelled', reason: 'user' });
      await reloaded.message('stream.cancelled');
      assert.equal((await new Pipe(server(), topic).end('Again')).code, 'stream_cancelled');
    });

    test('stop reaches curl in mid-upload', needs('curl'), async (t) => {
      const { reader, url, stop } = await watchedChat();
      const curl = spawn('curl', [
        '-sS',
        '--noproxy',
        '*',
        '-X',
        'POST',
        '-T',
        '-',
        '-H',
        `Authorization: ${serviceToken}`,
        url,
      ]);
      const timer = setInterval(() => curl.stdin.write('word '), 10);
      curl.stdin.on('error', () => {});
      t.after(() => (clearInterval(timer), curl.kill()));
      await reader.message('token');
      await stop();
      assert.equal(JSON.parse(await text(curl.stdout)).status, 'cancelled');
    });

    test('stop reaches a client that reads only after writing', needs('python3'), async (t) => {
      const { reader, url, stop } = await watchedChat();
      const producer = promisify(execFile)('python3', ['-c', PYTHON_PRODUCER, url, serviceToken], {
        signal: t.signal,
      });
      await reader.message('token');
      await stop();
      assert.equal(JSON.parse((await producer).stdout).status, 'cancelled');
    });

    test('a reader who may not cancel stops nothing', async () => {
      const { topic, id } = await newChat();
      const pipe = new Pipe(server(), topic).write('Hi');
      await holds(server(), topic, 'Hi');
      const guest = await token({ sub: 'guest', shared_sessions: [id] });
      assert.equal(
        (await server().http('DELETE', `/v1/topics/${topic}/streams/s`, { token: guest })).status,
        403,
      );
      assert.equal((await pipe.end()).status, 'completed');
    });

    test('a retry withdraws the first attempt for everyone, and shuts its producer out', async () => {
      const { topic, reader } = await watchedChat();
      const first = new Pipe(server(), topic).write('Wrong');
      await reader.message('token');
      const second = new Pipe(server(), topic).write('Right');
      const { http, code } = await first.answer;
      assert.deepEqual([http, code], [409, 'stream_superseded']);
      await once(first.write(' still').request.socket!, 'close');
      await second.end();
      assert.equal((await reader.message('message.complete')).data.content, 'Right');
      assert.deepEqual(typesOf(reader.messages), [
        'stream.start',
        'token',
        'stream.reset',
        'token',
        'message.complete',
      ]);
      assert.doesNotMatch((await server().http('GET', `/v1/topics/${topic}/history`)).text, /Wrong/);
    });

    test('an NDJSON producer may retry within its body', async () => {
      const { topic } = await newChat();
      const word = (content: string) => ({ type: 'token', data: { content } });
      await new Pipe(server(), topic).end(lines(word('Wrong'), { type: 'stream.reset' }, word('Right')));
      assert.equal((await stateOf(server(), topic)).content, 'Right');
    });

    test('a stream that opted in is cancelled once nobody watches, and no other', async () => {
      const [watched, unwatched] = [await watchedChat(), await newChat()];
      const kept = new Pipe(server(), watched.topic, 'id=s&cancel_unwatched=0.5').write('Hi');
      const patient = new Pipe(server(), unwatched.topic, 'id=patient').write('Hi');
      await watched.reader.message('token');
      assert.equal(
        (await new Pipe(server(), unwatched.topic, 'cancel_unwatched=1').answer).reason,
        'unwatched',
      );
      assert.equal((await stateOf(server(), watched.topic)).status, 'streaming');
      await watched.reader.close();
      assert.equal((await kept.answer).reason, 'unwatched');
      assert.equal((await patient.end()).status, 'completed');
    });

    test('a bad request is refused before its body, and publishes nothing', async () => {
      const { topic } = await newChat();
      const refusals: [string, string, object, number, RegExp][] = [
        [topic, 'format=morse', {}, 400, /"format" must be one of openai/],
        [topic, 'id=a/b', {}, 400, /Stream id/],
        [topic, 'metadata=[]', {}, 400, /"metadata"/],
        [topic, 'metadata={', {}, 400, /"metadata"/],
        [topic, 'cancel_unwatched=soon', {}, 400, /"cancel_unwatched"/],
        ['chat.*', '', {}, 400, /chat\.\*/],
        [topic, '', { authorization: 'Bearer nonsense' }, 401, /./],
        [topic, '', { authorization: await token({ sub: 'stranger' }) }, 403, /may not publish/],
        [topic, '', { 'content-type': 'text/plain; charset=klingon' }, 415, /klingon/],
        [topic, '', { 'content-encoding': 'compress' }, 415, /compress/],
      ];
      for (const [target, query, headers, status, cause] of refusals) {
        const { http, message } = await new Pipe(server(), target, query, headers).answer;
        assert.equal(http, status, message);
        assert.match(message, cause);
      }
      assert.deepEqual((await server().http('GET', `/v1/topics/${topic}/history`)).json.messages, []);
    });
  },
  [0, 4],
);
