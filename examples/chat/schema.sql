CREATE TABLE IF NOT EXISTS users (name TEXT PRIMARY KEY, salt TEXT NOT NULL, hash TEXT NOT NULL);

CREATE TABLE IF NOT EXISTS sessions (id TEXT PRIMARY KEY, user TEXT NOT NULL REFERENCES users);

-- `messages` is the AI SDK's list of UI messages, as JSON. A chat has no title until its first question.
CREATE TABLE IF NOT EXISTS chats (
  id TEXT PRIMARY KEY,
  owner TEXT NOT NULL REFERENCES users,
  title TEXT,
  messages TEXT NOT NULL DEFAULT '[]'
);

CREATE TABLE IF NOT EXISTS shares (
  chat TEXT NOT NULL REFERENCES chats,
  user TEXT NOT NULL REFERENCES users,
  PRIMARY KEY (chat, user)
);

CREATE VIEW IF NOT EXISTS access AS
  SELECT id AS chat, owner AS user, 'owner' AS role FROM chats
  UNION ALL SELECT chat, user, 'reader' FROM shares;

CREATE TABLE IF NOT EXISTS refunds (user TEXT NOT NULL REFERENCES users, "order" TEXT NOT NULL);

-- What the assistant searches.
CREATE VIRTUAL TABLE IF NOT EXISTS help USING fts5(title, text, url UNINDEXED, tokenize = porter);

INSERT INTO help SELECT * FROM (VALUES
  ('Returning an item', 'Anything can be returned within 30 days. The label is free.', 'https://example.com/help/returns'),
  ('Refund times', 'After a return, a card is refunded in 3 to 5 days, and a gift card in a few minutes.', 'https://example.com/help/refunds'),
  ('Delivery', 'Orders ship within a day, and arrive in 2 to 4 days.', 'https://example.com/help/delivery')
) WHERE NOT EXISTS (SELECT * FROM help);
