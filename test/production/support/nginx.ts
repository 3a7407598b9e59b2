import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { TestContext } from 'node:test';
import { eventually } from '../../support/inbox.ts';
import { findProgram } from '../../support/needs.ts';
import { freePort } from '../../support/redis.ts';
import { Clients } from '../../support/server.ts';
import { trustedCertificate } from './certificate.ts';
import { get } from './clients.ts';

const TEMPORARY_PATHS = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

function read(name: string): string {
  return readFileSync(new URL(`../../../deploy/${name}`, import.meta.url), 'utf8');
}

/** Runs a file of deploy/ in front of these loopback ports. Only addresses, paths and process counts are changed. */
export async function startNginx(
  t: TestContext,
  hostPorts: number[],
  file = 'nginx.conf',
): Promise<Clients & { log(): string }> {
  const [folder, port] = [dirname(trustedCertificate().tlsCert), await freePort()];
  const config = (
    file === 'nginx.conf' ? read(file) : `worker_processes auto; events {} http {\n${read(file)}}`
  )
    .replace('127.0.0.1:8056', `127.0.0.1:${hostPorts[0]}`)
    .replace('/var/log/nginx/error.log', 'stderr')
    .replace(/server host(\d):8056(.*)/g, (_, n, rest) =>
      n > hostPorts.length ? '' : `server 127.0.0.1:${hostPorts[n - 1]}${rest}`,
    )
    .replace(/listen 8?443/, `listen 127.0.0.1:${port}`)
    .replaceAll('/etc/nginx/certs', folder)
    .replace(/(?<=access_log )\S+/, 'access.log')
    .replace('worker_processes auto', 'master_process off; daemon off; pid nginx.pid')
    .replace('worker_connections 65536', 'worker_connections 1024')
    .replace('http {', `http { ${TEMPORARY_PATHS.map((name) => `${name}_temp_path ${name};`).join(' ')}`);
  writeFileSync(join(folder, 'nginx.conf'), config);
  const child = spawn(findProgram('nginx')!, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']);
  let errors = '';
  child.stderr.on('data', (text) => (errors += text));
  const exited = once(child, 'exit');
  const clients = new Clients(`https://127.0.0.1:${port}`, `wss://127.0.0.1:${port}/ws`);
  t.after(() => (child.kill('SIGKILL'), exited));
  await eventually(() => {
    if (child.exitCode !== null) throw new Error(`nginx did not start: ${errors}`);
    return get(`${clients.url}/healthz`).catch(() => undefined);
  });
  return Object.assign(clients, { log: () => errors + readFileSync(join(folder, 'access.log'), 'utf8') });
}
