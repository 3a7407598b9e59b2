import { randomBytes } from 'node:crypto';
import { loadEnvironment, signToken, startServer, type ServerOptions } from 'ringcast';
import { startScriptedModel } from './scripted-model.ts';

const { env } = process;

/** Reads `.env`, and stands in for the model and the secret that it does not name. */
export async function completeEnvironment(): Promise<void> {
  Object.assign(env, loadEnvironment());
  if (env.RINGCAST_URL && !env.JWT_SECRET)
    exit('With RINGCAST_URL, set JWT_SECRET to the secret of that server.');
  if (env.OPENAI_BASE_URL && !env.OPENAI_MODEL)
    exit('With OPENAI_BASE_URL, set OPENAI_MODEL to the name of a model.');
  env.JWT_SECRET ||= randomBytes(32).toString('hex');
  if (env.OPENAI_BASE_URL) return console.log(`\nModel     ${env.OPENAI_MODEL}`);
  // A real key has no business with the stand-in.
  Object.assign(env, {
    OPENAI_BASE_URL: await startScriptedModel(),
    OPENAI_MODEL: 'scripted',
    OPENAI_API_KEY: '',
  });
  console.log('\nModel     scripted. Set OPENAI_BASE_URL and OPENAI_MODEL for a real one.');
}

/** Starts a server unless `RINGCAST_URL` names one. It takes free ports, so that it can run beside another. */
export async function provideRingcast(options: ServerOptions = {}): Promise<void> {
  if (env.RINGCAST_URL) return console.log(`Ringcast  ${env.RINGCAST_URL}`);
  const jwtSecret = env.JWT_SECRET!;
  const network = { host: '127.0.0.1', httpPort: 0, wsPort: 0 };
  const { url } = await startServer({ ...network, ...options, jwtSecret, workers: 0, logLevel: 'warn' }, {});
  env.RINGCAST_URL = url;
  const admin = await signToken(
    jwtSecret,
    { sub: 'admin', scope: 'pubsub:admin' },
    { expiresInSeconds: 86_400 },
  );
  console.log(`Ringcast  ${url}\nConsole   ${url}/console#token=${admin}`);
}

export function exit(message: string): never {
  console.error(message);
  process.exit(1);
}
