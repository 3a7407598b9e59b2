import { randomUUID, scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { Hono } from 'hono';
import { deleteCookie, getCookie, setCookie } from 'hono/cookie';
import { z } from 'zod';
import { sql } from './store.ts';

export type SignedIn = { Variables: { user: string } };

const Credentials = z.object({
  name: z.string().regex(/^[a-z0-9]{1,32}$/, 'A name has up to 32 small letters and digits'),
  password: z.string().min(8, 'A password has at least 8 characters'),
});
const hash = promisify<string, string, number, Buffer>(scrypt);

/** Signs in and out, and sets `user` for every route after it. Put your own sign-in in its place. */
export const accounts = new Hono<SignedIn>()
  .post('/session', async (c) => {
    const { name, password } = Credentials.parse(await c.req.json());
    const salt = randomUUID();
    // The first sign-in under a name creates the account.
    sql(
      'INSERT OR IGNORE INTO users VALUES (?, ?, ?)',
      name,
      salt,
      (await hash(password, salt, 32)).toString('hex'),
    );
    const user = sql<'salt' | 'hash'>('SELECT * FROM users WHERE name = ?', name)[0]!;
    if (!timingSafeEqual(await hash(password, user.salt, 32), Buffer.from(user.hash, 'hex')))
      return c.text('That name has another password', 403);
    const session = randomUUID();
    sql('INSERT INTO sessions VALUES (?, ?)', session, name);
    setCookie(c, 'session', session, { httpOnly: true, sameSite: 'Lax' });
    return c.json({});
  })
  .delete('/session', (c) => {
    sql('DELETE FROM sessions WHERE id = ?', deleteCookie(c, 'session') ?? null);
    return c.json({});
  })
  .use(async (c, next) => {
    const [session] = sql<'user'>('SELECT user FROM sessions WHERE id = ?', getCookie(c, 'session') ?? null);
    if (!session) return c.text('Sign in first', 401);
    c.set('user', session.user);
    await next();
  });
