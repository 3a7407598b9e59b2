import { createPrivateKey, randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { Logger } from 'pino';
import { decodeText } from '../../core/text.ts';
import type { Certificate } from '../../transports/http/wire/tls.ts';
import { SettingError, type Settings } from '../settings/index.ts';

/** Files are read again, not watched: a watch misses the swapped links of Kubernetes and certbot. */
const POLL_MS = 1000;

/** The certificate in force, which follows its files. */
export class Certificates {
  current: Certificate;
  readonly #settings: Settings;
  readonly #log: Logger;
  #onChange: ((certificate: Certificate) => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #lastProblem: string | undefined;

  /** Absent without TLS. Throws a SettingError if the files cannot be used. */
  static load(settings: Settings, log: Logger): Certificates | undefined {
    const { tlsCert, tlsKey } = settings;
    if (tlsCert === undefined && tlsKey === undefined) return undefined;
    if (tlsCert === undefined || tlsKey === undefined)
      throw new SettingError('TLS_CERT and TLS_KEY must be set together');
    return new Certificates(settings, log);
  }

  private constructor(settings: Settings, log: Logger) {
    this.#settings = settings;
    this.#log = log;
    this.current = this.#adopt(this.#read());
  }

  follow(onChange: (certificate: Certificate) => void): void {
    this.#onChange = onChange;
    this.#timer = setInterval(() => this.reload(), POLL_MS).unref();
  }

  /** Files that cannot be used, as between the writing of the one and of the other, change nothing. */
  reload(): void {
    try {
      const pair = this.#read();
      if (pair.cert !== this.current.cert || pair.key !== this.current.key) {
        this.current = this.#adopt(pair);
        this.#onChange?.(this.current);
      }
      this.#lastProblem = undefined;
    } catch (error) {
      const problem = (error as Error).message;
      if (problem !== this.#lastProblem) this.#log.error({ problem }, 'The old certificate stays in use');
      this.#lastProblem = problem;
    }
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #read(): { cert: string; key: string } {
    const { tlsCert, tlsKey } = this.#settings;
    return { cert: readPem('TLS_CERT', tlsCert!), key: readPem('TLS_KEY', tlsKey!) };
  }

  #adopt(pair: { cert: string; key: string }): Certificate {
    const leaf = attempt('TLS_CERT: expected a certificate in PEM', () => new X509Certificate(pair.cert));
    const key = attempt('TLS_KEY: expected a private key in PEM, with no passphrase', () =>
      createPrivateKey({ key: pair.key, passphrase: '' }),
    );
    if (!leaf.checkPrivateKey(key)) throw new SettingError('TLS_KEY is not the key of TLS_CERT');
    attempt('TLS_CERT: the chain cannot be used', () => createSecureContext(pair));
    const facts = { subject: leaf.subject, validTo: leaf.validTo };
    if (Date.parse(leaf.validTo) < Date.now()) this.#log.warn(facts, 'The certificate has expired');
    else this.#log.info(facts, 'Certificate loaded');
    return { ...pair, ticketKeys: randomBytes(48) };
  }
}

function readPem(name: string, value: string): string {
  if (value.includes('-----BEGIN ')) return value.replaceAll('\\n', '\n');
  return attempt(`${name}: the file cannot be read`, () => decodeText(readFileSync(value)));
}

/** Only the error's code is shown: its message may quote the setting, which may be a mistyped key. */
function attempt<Value>(problem: string, task: () => Value): Value {
  try {
    return task();
  } catch (error) {
    throw new SettingError(`${problem} (${(error as NodeJS.ErrnoException).code ?? 'not text'})`);
  }
}
