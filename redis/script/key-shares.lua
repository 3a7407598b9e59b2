-- Keys that outlast the message that made them are listed for its sender, whose own oldest give way past a share.

-- A user's shares in a partition, by the name of their lists: idempotency keys, early stops, and the fences of
-- streams that have left history.
local KEY_SHARES = { kr = 10000, pr = 1000, gr = 10000 }
local SERVICE_SHARE_FACTOR = 25

local function senderIn(text) return cjson.decode(string.sub(text, 2))[2] end
local function isUser(sender) return string.sub(sender, 1, 14) == '{"type":"user"' end

-- A key that has been written again has another expiry, and may be another sender's now.
local function chargeKey(kind, sender, key)
  local list, expiresAt = base .. kind .. ':' .. redis.sha1hex(sender), run('PEXPIRETIME', key)
  run('ZREMRANGEBYSCORE', list, 0, now)
  run('ZADD', list, expiresAt, key)
  if run('PEXPIRETIME', list) < expiresAt then run('PEXPIREAT', list, expiresAt) end
  if run('ZCARD', list) <= KEY_SHARES[kind] * (isUser(sender) and 1 or SERVICE_SHARE_FACTOR) then return end
  local oldest = run('ZPOPMIN', list)
  if run('PEXPIRETIME', oldest[1]) == tonumber(oldest[2]) then run('UNLINK', oldest[1]) end
end
