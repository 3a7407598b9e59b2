import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { getCACertificates, setDefaultCACertificates } from 'node:tls';

const root = mkdtempSync(join(tmpdir(), 'ringcast-tls-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));

/**
 * A new self-signed certificate for loopback, which this process's clients trust from now on.
 * Spread the result into a server's options. Needs `openssl`.
 */
export function trustedCertificate(name = 'localhost'): { tlsCert: string; tlsKey: string } {
  const folder = mkdtempSync(join(root, 'pair-'));
  const [tlsCert, tlsKey] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=${name}`;
  const names = ['-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'];
  execFileSync('openssl', [...request.split(' '), ...names, '-out', tlsCert, '-keyout', tlsKey], {
    stdio: 'pipe',
  });
  setDefaultCACertificates([...getCACertificates(), readFileSync(tlsCert, 'utf8')]);
  return { tlsCert, tlsKey };
}
