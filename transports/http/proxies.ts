import { BlockList, isIP } from 'node:net';
import type { RequestHead } from './wire/plain-upgrade.ts';

const NAMED_RANGES = new Map([
  ['loopback', ['127.0.0.0/8', '::1/128']],
  ['private', ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7']],
]);

/** An address, a CIDR range or the name of some, as CIDR ranges. */
export function parseProxyRange(text: string): string[] {
  const named = NAMED_RANGES.get(text.toLowerCase());
  if (named) return named;
  const [, address = '', prefix] = /^([^/]+)(?:\/(\d+))?$/.exec(text) ?? [];
  const bits = isIP(address) === 4 ? 32 : 128;
  if (isIP(address) !== 0 && Number(prefix ?? bits) <= bits) return [`${address}/${prefix ?? bits}`];
  throw new Error('expected addresses, ranges such as 10.0.0.0/8, "loopback" or "private"');
}

/** The peers whose forwarding headers are believed. */
export class TrustedProxies {
  readonly #ranges = new BlockList();

  constructor(ranges: readonly string[]) {
    for (const range of ranges) {
      const [address, prefix] = range.split('/') as [string, string];
      this.#ranges.addSubnet(address, Number(prefix), familyOf(address));
    }
  }

  /** Every hop that is listed must have used TLS, so nothing that a client adds to the list can help it. */
  vouchForTls({ socket, headers }: RequestHead): boolean {
    const { remoteAddress } = socket;
    if (remoteAddress === undefined || !this.#ranges.check(remoteAddress, familyOf(remoteAddress)))
      return false;
    const schemes =
      headers['x-forwarded-proto']?.split(',') ??
      [...(headers.forwarded ?? '').matchAll(/(?:^|[;,])\s*proto="?(\w+)/gi)].map((match) => match[1]!);
    return schemes.length > 0 && schemes.every((scheme) => /^(https|wss)$/i.test(scheme.trim()));
  }
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return address.includes(':') ? 'ipv6' : 'ipv4';
}
