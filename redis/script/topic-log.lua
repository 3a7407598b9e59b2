-- A topic's head, which has its epoch and offset, and the upkeep of its log.

-- A log is trimmed once a period, and never of the last period's messages: those fill a host's holes.
local PERIOD_MS = 10000
local PERIOD_BYTES = 8 * 1024 * 1024
local MAX_PRIOR_EPOCHS = 4

-- What every message changes comes first, then what it must check.
local HEAD_START_LAYOUT = '<ddddc8ddd'
local HEAD_LAYOUT = HEAD_START_LAYOUT .. 'ddddddds'
local heads, touched, epochsMade = {}, {}, 0
local keepMs = math.max(call.keepMs, PERIOD_MS)
local logLifeMs = keepMs + PERIOD_MS

-- Defined in claims.lua.
local revokeClaim

local function newEpoch()
  epochsMade = epochsMade + 1
  local digest = redis.sha1hex(holder .. call.sequence .. ' ' .. epochsMade .. ' ' .. now)
  return (string.gsub(string.sub(digest, 1, 16), '..', function(pair)
    local digit = tonumber(pair, 16) % 32 + 1
    return string.sub(BASE32, digit, digit)
  end))
end

local function logKey(topic) return base .. 'l:' .. topic end
local function indexKey(topic) return base .. 'i:' .. topic end
local function fenceKey(topic, id) return base .. 'g:' .. topic .. ':' .. id end
local function bodyKey(topic, id) return base .. 's:' .. topic .. ':' .. id end

local function parseId(id)
  local timestamp, offset = string.match(id, '(%d+)-(%d+)')
  return tonumber(timestamp), tonumber(offset)
end

local function unpackHead(topic, stored)
  local offset, timestamp, count, bytes, epoch, generation, announcedAt, keptAt, life, lostAt, keptOffset,
    droppedOffset, droppedAt, transients, transientAt, priorEpochs, claimAt = struct.unpack(HEAD_LAYOUT, stored)
  local claim
  if generation == 0 then generation, claim = cmsgpack.unpack(string.sub(stored, claimAt)) end
  return { topic = topic, epoch = epoch, offset = offset, timestamp = timestamp, generation = generation,
    life = life, announcedAt = announcedAt, lostAt = lostAt, keptAt = keptAt, keptOffset = keptOffset,
    count = count, bytes = bytes, droppedOffset = droppedOffset, droppedAt = droppedAt,
    transients = transients, transientAt = transientAt, priorEpochs = priorEpochs, claim = claim }
end

-- A claimed head's offset is out of date. It is stored with no generation, so that a script that does not
-- know of claims, should one ever get to it, begins a new epoch and uses no offset twice.
local function packHead(head)
  local generation, claim = head.generation, ''
  if head.claim then generation, claim = 0, cmsgpack.pack(generation, head.claim) end
  return struct.pack(HEAD_LAYOUT, head.offset, head.timestamp, head.count, head.bytes, head.epoch,
    generation, head.announcedAt, head.keptAt, head.life, head.lostAt, head.keptOffset, head.droppedOffset,
    head.droppedAt, head.transients, head.transientAt, head.priorEpochs) .. claim
end

local function peekHead(topic)
  local stored = run('GET', base .. 't:' .. topic)
  return stored and unpackHead(topic, stored)
end

local function emptyHead(topic)
  for _, id in ipairs(run('ZRANGE', indexKey(topic), 0, -1)) do
    run('UNLINK', fenceKey(topic, id), bodyKey(topic, id))
  end
  run('UNLINK', logKey(topic), indexKey(topic), base .. 'x:' .. topic)
  local listedAt = tonumber(run('ZSCORE', base .. 'active', topic))
  takeTick()
  return { topic = topic, epoch = newEpoch(), offset = 0, timestamp = 0, generation = anchor.generation,
    life = anchor.tick, announcedAt = 0, lostAt = listedAt and math.min(now, listedAt + ANNOUNCE_INTERVAL_MS) or 0,
    keptAt = now, keptOffset = 0, count = 0, bytes = 0, droppedOffset = 0, droppedAt = 0, priorEpochs = '',
    transients = 0, transientAt = 0, renews = true }
end

-- What is left of the log stays. The prior epoch is the same as the new one up to this offset.
local function renewEpoch(head)
  local priorEpochs = head.epoch .. ':' .. head.offset .. ',' .. head.priorEpochs
  head.priorEpochs = ''
  string.gsub(priorEpochs, '[^,]+,', function(prior) head.priorEpochs = head.priorEpochs .. prior end, MAX_PRIOR_EPOCHS)
  head.epoch, head.generation = newEpoch(), anchor.generation
  takeTick()
end

local function noteDropped(head, timestamp, offset)
  if offset > head.droppedOffset then head.droppedOffset, head.droppedAt = offset, timestamp end
end

local function trimLog(head)
  local key, cutoff = logKey(head.topic), now - keepMs
  if head.timestamp < cutoff then noteDropped(head, head.timestamp, head.offset) end
  local aged = run('XREVRANGE', key, cutoff - 1, '-', 'COUNT', 1)[1]
  if aged then
    noteDropped(head, parseId(aged[1]))
    run('XTRIM', key, 'MINID', cutoff)
  end
  -- One more than a host keeps: by dropping that itself, the host learns when its history begins.
  run('XTRIM', key, 'MAXLEN', math.max(call.keepCount + 1, head.count))
  run('PEXPIRE', key, logLifeMs)
end

local function trimStreams(head)
  local topic, index = head.topic, indexKey(head.topic)
  if run('PEXPIRE', index, call.keyLifeMs) == 0 then return end
  local ended = run('ZRANGEBYSCORE', index, 0, '(inf', 'WITHSCORES')
  for at = 1, #ended, 2 do
    local id, offset = ended[at], tonumber(ended[at + 1])
    local stored = run('GET', fenceKey(topic, id))
    local fence = stored and cmsgpack.unpack(stored) or {}
    local endedAt = fence.endedAt
    local isSurplus = (#ended - at + 1) / 2 > call.keepCount and offset <= head.keptOffset
    if endedAt and endedAt >= now - keepMs and not isSurplus then break end
    if endedAt then noteDropped(head, endedAt, offset) end
    if fence.owner then chargeKey('gr', fence.owner, fenceKey(topic, id)) end
    run('ZREM', index, id)
    run('UNLINK', bodyKey(topic, id))
  end
  for _, id in ipairs(run('ZRANGEBYSCORE', index, 'inf', 'inf')) do
    run('PEXPIRE', fenceKey(topic, id), call.keyLifeMs)
    run('PEXPIRE', bodyKey(topic, id), call.keyLifeMs)
  end
end

local function keepUp(head)
  trimLog(head)
  trimStreams(head)
  head.keptAt, head.keptOffset, head.count, head.bytes, head.renews = now, head.offset, 0, 0, true
end

-- The head stays in memory until saveHeads, so that a topic costs one read and one write a call.
-- With `keepsClaim`, its offset and timestamp may be out of date.
local function loadHead(topic, keepsClaim)
  local known = heads[topic]
  local head = known or peekHead(topic) or emptyHead(topic)
  if head.claim and not (keepsClaim and head.generation == anchor.generation) then revokeClaim(head) end
  if known then return head end
  if head.generation ~= anchor.generation then renewEpoch(head) end
  if math.abs(now - head.keptAt) >= PERIOD_MS or head.bytes >= PERIOD_BYTES then keepUp(head) end
  heads[topic], touched[#touched + 1] = head, topic
  return head
end

local function push(head, bytes)
  local frames = head.frames
  if frames then frames[#frames + 1] = bytes else head.frames = { bytes } end
end
