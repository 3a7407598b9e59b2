-- The small things that hosts share beside topics: read markers, connection counts and bulletins.

local MARKER_LIFE_MS = 90 * 86400000
-- In a partition. Past it, the marker that its reader moved longest ago goes.
local MAX_MARKERS_PER_READER = 10000
local CONFIRMATION_LIFE_MS = 60000

local bulletinsKey, bulletinExpiryKey = base .. 'bulletins', base .. 'bulletin-expiry'

function operations.marker(topic, reader, messageId)
  local key = base .. 'u:' .. topic .. ':' .. redis.sha1hex(reader)
  local marker = run('GETEX', key, 'PX', MARKER_LIFE_MS) or ''
  if not isLater(messageId, marker) then return marker end
  run('SET', key, messageId, 'PX', MARKER_LIFE_MS)
  local moved = base .. 'ur:' .. redis.sha1hex(reader)
  if run('ZADD', moved, now, key) == 1 and run('ZCARD', moved) > MAX_MARKERS_PER_READER then
    run('UNLINK', run('ZPOPMIN', moved)[1])
  end
  run('PEXPIRE', moved, MARKER_LIFE_MS)
  return messageId
end

function operations.shareConnections(name, count)
  local key = base .. 'c:' .. redis.sha1hex(name)
  if count == 0 then return run('HDEL', key, holder) end
  run('HSET', key, holder, count)
  return run('PEXPIRE', key, registrationLifeMs)
end

function repeatable.connectionsElsewhere(name)
  local key = base .. 'c:' .. redis.sha1hex(name)
  local fields, total = run('HGETALL', key), 0
  for at = 1, #fields, 2 do
    if fields[at] ~= holder then
      if hasLease(fields[at]) then total = total + fields[at + 1] else run('HDEL', key, fields[at]) end
    end
  end
  return total
end

local function keepBulletin(name, text, keepUntil)
  for _, expired in ipairs(run('ZRANGEBYSCORE', bulletinExpiryKey, 0, now, 'LIMIT', 0, 100)) do
    run('HDEL', bulletinsKey, expired)
    run('ZREM', bulletinExpiryKey, expired)
  end
  run('HSET', bulletinsKey, name, text)
  run('ZADD', bulletinExpiryKey, keepUntil, name)
  for _, key in ipairs({ bulletinsKey, bulletinExpiryKey }) do
    if run('PEXPIRETIME', key) < keepUntil then run('PEXPIREAT', key, keepUntil) end
  end
end

-- Answers with the holders that are to confirm it.
function operations.post(name, text, keepUntil, onlyIfLonger)
  local isKept = onlyIfLonger and run('HEXISTS', bulletinsKey, name) == 1
  if isKept and (tonumber(run('ZSCORE', bulletinExpiryKey, name)) or 0) >= keepUntil then return {} end
  if keepUntil > now then keepBulletin(name, text, keepUntil) else run('HDEL', bulletinsKey, name) end
  run('SPUBLISH', bulletinsKey, text)
  local awaited = {}
  if onlyIfLonger then return awaited end
  for _, who in ipairs(run('ZRANGEBYSCORE', leasesKey, '(0', '+inf')) do
    if run('EXISTS', confirmsKey(who)) == 1 then awaited[#awaited + 1] = who end
  end
  return awaited
end

function repeatable.holders()
  return run('ZRANGEBYSCORE', leasesKey, now, '+inf')
end

function operations.confirm(id, fault)
  run('HSET', base .. 'o:' .. id, holder, fault)
  return run('PEXPIRE', base .. 'o:' .. id, CONFIRMATION_LIFE_MS)
end

function repeatable.confirmations(id, holders)
  local silent, failed = {}, {}
  for _, who in ipairs(holders) do
    local fault = run('HGET', base .. 'o:' .. id, who)
    if fault and fault ~= '' then failed = { who, fault } end
    if not fault and hasLease(who) then silent[#silent + 1] = who end
  end
  return { silent, failed }
end

-- Answers whether both keys are there. Asking keeps them from being evicted as unused.
function repeatable.touchBulletins()
  if run('TOUCH', bulletinsKey, bulletinExpiryKey) == 2 then return 1 end
  run('UNLINK', bulletinsKey, bulletinExpiryKey)
  return 0
end

function repeatable.bulletins(cursor)
  return run('HSCAN', bulletinsKey, cursor, 'COUNT', 500)
end
