import { promisify } from 'node:util';
import { brotliDecompress, unzip } from 'node:zlib';
import { WORK_MS } from '../../actors/turns.ts';
import { quote, RingcastError } from '../../core/errors.ts';
import { parseMembers } from '../../core/json/command.ts';
import type { Holder } from '../../core/limits/budget.ts';
import { FairQueue } from '../../core/limits/fair-queue.ts';
import type { Limits } from '../../core/limits/limits.ts';
import { type Claim, isUser } from '../../core/limits/shares.ts';
import { toUtf8 } from '../../core/text.ts';
import { inputRefusal } from '../context.ts';
import type { Exchange } from './exchange.ts';

const DECOMPRESSORS = new Map([
  ['gzip', promisify(unzip)],
  ['deflate', promisify(unzip)],
  ['br', promisify(brotliDecompress)],
]);

/** What a chunk of a body costs, however small it is. */
const CHUNK_BYTES = 256;

/** Each may grow to the size limit, from a body of a few hundred bytes. */
const fewAtOnce = new FairQueue({ atOnce: 2, perUser: 1 });

/** A frame or a body may be well larger than its `data`, for its other fields, indentation or UTF-16. */
export function maxRequestBytes({ maxMessageBytes }: Limits): number {
  return maxMessageBytes * 4 + 64 * 1024;
}

/** The whole body as UTF-8, whatever its content type says it is. Not validated. */
export async function readBody(
  exchange: Exchange,
  maxBytes = maxRequestBytes(exchange.context.shard.limits),
): Promise<Buffer> {
  if (Number(exchange.header('content-length')) > maxBytes) throw tooLarge(maxBytes);
  const { inputBudget, shard } = exchange.context;
  const { tenant } = exchange;
  let claim: Claim<Holder> | undefined;
  let refusal: RingcastError | undefined;
  let stopReading: ((error: RingcastError) => void) | undefined;
  const holder: Holder = { giveWay: (limit) => stopReading?.((refusal = inputRefusal(limit))) };
  const hold = (sizeBytes: number): void => {
    inputBudget.release(claim);
    // It goes itself, rather than a larger one that may be half carried out.
    if (!inputBudget.allows(tenant, sizeBytes)) return holder.giveWay('share');
    inputBudget.enforce((claim = inputBudget.hold(tenant, holder, sizeBytes)));
  };
  try {
    const sent = await collect(exchange, (sizeBytes, chunkCount, stop) => {
      stopReading = stop;
      if (sizeBytes > maxBytes) stop(tooLarge(maxBytes));
      else hold(Math.max(sizeBytes, chunkCount * CHUNK_BYTES));
    });
    const bytes = await decompress(exchange, sent, maxBytes);
    // A user's bodies are parsed in its turns. Until then they stay in the budget, and may yet have to go.
    if (isUser(tenant)) {
      hold(bytes.length);
      if (refusal === undefined) await shard.turns.take(tenant, WORK_MS.bytes(bytes.length));
      if (refusal) throw refusal;
      exchange.bodyClaim = inputBudget.hold(
        tenant,
        { giveWay: () => exchange.response.destroy() },
        bytes.length,
      );
    }
    return toUtf8(bytes, /charset=([^;]+)/i.exec(exchange.header('content-type') ?? '')?.[1]);
  } finally {
    inputBudget.release(claim);
  }
}

/** The body as an object. An empty body is an empty object. */
export async function readJsonObject(
  exchange: Exchange,
  maxBytes?: number,
): Promise<Record<string, unknown>> {
  const bytes = await readBody(exchange, maxBytes);
  if (bytes.length === 0) return {};
  const members = parseMembers(bytes, exchange.context.shard.limits.maxJsonDepth + 1);
  if (members) return members;
  throw new RingcastError('invalid_message', 'The body must be a JSON object');
}

/** `grown` is told the size so far, with a function that gives the body up. */
function collect(
  exchange: Exchange,
  grown: (sizeBytes: number, chunkCount: number, stop: (error: RingcastError) => void) => void,
): Promise<Buffer> {
  const { request, context } = exchange;
  const { requestTimeoutMs } = context.settings;
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let sizeBytes = 0;
    const onData = (chunk: Buffer): void => {
      chunks.push(chunk);
      exchange.received(Math.max(chunk.length, CHUNK_BYTES));
      grown((sizeBytes += chunk.length), chunks.length, finish);
    };
    const onEnd = (): void => finish(undefined);
    const onClose = (): void => {
      if (!request.complete)
        return finish(new RingcastError('invalid_request', 'The request ended before its body did'));
      // Its sender did not wait for the answer, and left while the token was being checked.
      request.off('data', onData);
      for (let chunk: Buffer | null; (chunk = request.read()) !== null;) onData(chunk);
      finish(undefined);
    };
    const onTimeout = (): void =>
      finish(new RingcastError('timeout', `The body took more than ${requestTimeoutMs / 1000} s`));
    const timer = setTimeout(onTimeout, requestTimeoutMs);
    function finish(error: RingcastError | undefined): void {
      clearTimeout(timer);
      request.off('data', onData).off('end', onEnd).off('close', onClose);
      if (error) reject(error);
      else resolve(chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks));
      chunks.length = 0;
    }
    if (request.destroyed) onClose();
    else request.on('data', onData).on('end', onEnd).on('close', onClose);
  });
}

async function decompress(exchange: Exchange, bytes: Buffer, maxBytes: number): Promise<Buffer> {
  const encoding = exchange.header('content-encoding');
  if (encoding === undefined || encoding === 'identity') return bytes;
  const inflate = DECOMPRESSORS.get(encoding.toLowerCase());
  if (!inflate)
    throw new RingcastError('unsupported_encoding', `Content-Encoding ${quote(encoding)} is not supported`);
  const { tenant, context } = exchange;
  const { turns } = context.shard;
  return fewAtOnce.run(tenant, async () => {
    await turns.take(tenant, WORK_MS.request);
    try {
      const inflated = await inflate(bytes, { maxOutputLength: maxBytes });
      turns.spend(tenant, WORK_MS.received(inflated.length));
      return inflated;
    } catch (error) {
      turns.spend(tenant, WORK_MS.received(maxBytes));
      if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(maxBytes);
      throw new RingcastError('invalid_request', `The body is not valid ${encoding}`);
    }
  });
}

function tooLarge(maxBytes: number): RingcastError {
  return new RingcastError('message_too_large', `The body is larger than ${maxBytes} bytes`);
}
