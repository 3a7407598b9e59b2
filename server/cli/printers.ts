/** Writes one envelope, given as JSON text. Answers whether it counts towards `--count`. */
export type Printer = (envelope: string) => boolean;

interface Envelope {
  readonly type: string;
  readonly data: {
    readonly content?: unknown;
    readonly message?: unknown;
  } | null;
}

/** One envelope a line, exactly as the server sent it. */
export function linePrinter(options: { readonly presence?: boolean }): Printer {
  return (envelope) => {
    if (!options.presence && (JSON.parse(envelope) as Envelope).type.startsWith('presence.')) return false;
    process.stdout.write(`${envelope}\n`);
    return true;
  };
}

/** The text of answers as it arrives. Only endings count, so `--count 1` reads one whole answer. */
export function textPrinter(): Printer {
  let hasText = false;
  return (envelope) => {
    const { type, data } = JSON.parse(envelope) as Envelope;
    const isEnding = ['message.complete', 'stream.error', 'stream.cancelled'].includes(type);
    if (
      typeof data?.content === 'string' &&
      (type === 'token' || (type === 'message.complete' && !hasText))
    ) {
      process.stdout.write(printable(data.content));
      hasText = true;
    }
    if (!isEnding && type !== 'stream.reset') return false;
    if (hasText) process.stdout.write('\n');
    hasText = false;
    const reason = typeof data?.message === 'string' ? `: ${printable(data.message)}` : '';
    if (type !== 'message.complete') console.error(`[${type}${reason}]`);
    return isEnding;
  };
}

/** A publisher's text must not drive the reader's terminal. */
function printable(text: string): string {
  return process.stdout.isTTY ? text.replace(/[^\P{Cc}\n\t]/gu, '') : text;
}
