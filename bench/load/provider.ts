import { on, once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { endingEvents, openingEvent, PADDINGS, tokenTemplate } from '../wire/openai.ts';
import { writeStamp } from '../wire/stamp.ts';
import { TOKENS_PER_SECOND } from './gatherer.ts';

const REQUESTS_TIMEOUT_MS = 15_000;

/** Stands in for OpenAI on loopback. A request's path is the number of its answer. */
export class Provider {
  private readonly server = createServer();

  /** Resolves with its address. */
  async listen(): Promise<string> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  /** Waits for that many requests, and writes each a whole answer, out of step with the others. */
  async answer(answers: number, tokensEach: number): Promise<void> {
    const responses = await this.accept(answers);
    const templates = responses.map((_, answer) =>
      Array.from({ length: PADDINGS }, (_, length) => tokenTemplate(answer, length)),
    );
    const [startMs, total] = [performance.now(), answers * tokensEach];
    for (let number = 0; number < total; await setTimeout(1)) {
      const dueCount = Math.min(total, ((performance.now() - startMs) * answers * TOKENS_PER_SECOND) / 1000);
      for (; number < dueCount; number++) {
        const { bytes, stampIndex } = templates[number % answers]![Math.floor(Math.random() * PADDINGS)]!;
        const chunk = Buffer.from(bytes);
        writeStamp(chunk, stampIndex, number);
        responses[number % answers]!.write(chunk);
      }
    }
    responses.forEach((response, answer) => response.end(endingEvents(answer)));
  }

  close(): void {
    this.server.close().closeAllConnections();
  }

  private async accept(answers: number): Promise<ServerResponse[]> {
    const responses: ServerResponse[] = [];
    let count = 0;
    for await (const event of on(this.server, 'request', {
      signal: AbortSignal.timeout(REQUESTS_TIMEOUT_MS),
    })) {
      const [request, response] = event as [IncomingMessage, ServerResponse];
      const answer = Number(request.url!.slice(1));
      responses[answer] = response.writeHead(200, { 'Content-Type': 'text/event-stream' });
      response.write(openingEvent(answer));
      if (++count === answers) break;
    }
    return responses;
  }
}
