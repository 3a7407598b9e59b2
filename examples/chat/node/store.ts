import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import type { UIMessage } from 'ai';

const root = join(import.meta.dirname, '..');
const database = new DatabaseSync(process.env.DATABASE || join(root, 'chat.db'));
database.exec(readFileSync(join(root, 'schema.sql'), 'utf8'));

/** Runs one statement. Every column here is text. */
export function sql<Column extends string>(statement: string, ...values: (string | null)[]) {
  return database.prepare(statement).all(...values) as Record<Column, string>[];
}

/** `owner`, `reader`, or nothing. */
export function roleOf(user: string, chat: string): string | undefined {
  return sql<'role'>('SELECT role FROM access WHERE user = ? AND chat = ? ORDER BY role', user, chat)[0]
    ?.role;
}

export function listChats(user: string) {
  return sql(
    `SELECT id, title, owner FROM chats
     WHERE title NOT NULL AND id IN (SELECT chat FROM access WHERE user = ?) ORDER BY rowid DESC`,
    user,
  );
}

/** The user's empty chat, which is made if there is none. */
export function newChat(user: string): string {
  const [empty] = sql<'id'>('SELECT id FROM chats WHERE owner = ? AND title IS NULL', user);
  const id = empty?.id ?? randomUUID();
  sql('INSERT OR IGNORE INTO chats (id, owner) VALUES (?, ?)', id, user);
  return id;
}

export function loadChat(id: string) {
  const { owner, messages } = sql<'owner' | 'messages'>('SELECT * FROM chats WHERE id = ?', id)[0]!;
  const readers = sql<'user'>('SELECT user FROM shares WHERE chat = ?', id).map(({ user }) => user);
  return { id, owner, readers, messages: JSON.parse(messages) as UIMessage[] };
}

export function saveMessages(id: string, messages: UIMessage[]): void {
  const title = messages[0]?.parts.find((part) => part.type === 'text')?.text.slice(0, 80) ?? 'Untitled';
  sql('UPDATE chats SET messages = ?, title = ? WHERE id = ?', JSON.stringify(messages), title, id);
}

/** Says whether there is such a user. */
export function shareChat(id: string, user: string): boolean {
  return (
    sql('REPLACE INTO shares SELECT ?, name FROM users WHERE name = ? RETURNING user', id, user).length > 0
  );
}

export function searchHelp(query: string) {
  const words = (query.match(/\w+/g) ?? ['']).map((word) => `"${word}"`).join(' OR ');
  return sql<'title' | 'text' | 'url'>('SELECT * FROM help WHERE help MATCH ? ORDER BY rank LIMIT 3', words);
}

export function refundOrder(user: string, order: string) {
  sql('INSERT INTO refunds VALUES (?, ?)', user, order);
  return { refunded: order };
}
