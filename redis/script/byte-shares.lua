-- A host stops counting a user's message when its history drops it, and Redis may keep that for much longer: past
-- its ttl, in a log that nobody touches again, or as the head of a topic of transient messages. So Redis has an
-- account of its own for each user: the bytes written to each topic, and under '' their sum. Writing only adds.
-- Once an account is half full, audits take off what Redis no longer has.

-- What a topic costs with its head and its places in the directory, and an entry or a stream besides its data.
local TOPIC_BYTES, ENTRY_BYTES = 8192, 256
local AUDIT_INTERVAL_MS = 1000
local TOPICS_PER_AUDIT = 20

local accountKeys = {}

-- Of the sender of a message with this head. A service has none.
local function accountKeyOf(text)
  if accountKeys[text] == nil then
    -- Most heads need not be parsed to see that they are no user's.
    local sender = string.find(text, 'user', 1, true) and senderIn(text) or ''
    accountKeys[text] = isUser(sender) and base .. 'y:' .. redis.sha1hex(sender)
  end
  return accountKeys[text]
end

-- Bytes, and when they were last added to; or for the sum, when it was last audited.
local function readAccount(key, field)
  local stored = run('HGET', key, field)
  if stored then return struct.unpack('<dd', stored) end
  return 0, 0
end

local function chargeBytes(text, topic, bytes)
  local key = accountKeyOf(text)
  if not key then return end
  local held = readAccount(key, topic)
  local total, auditedAt = readAccount(key, '')
  local added = bytes + ENTRY_BYTES + (held == 0 and TOPIC_BYTES or 0)
  run('HSET', key, topic, struct.pack('<dd', held + added, now), '', struct.pack('<dd', total + added, auditedAt))
  run('PEXPIRE', key, call.keyLifeMs)
end

local function memoryOf(key)
  return tonumber(redis.pcall('MEMORY', 'USAGE', key, 'SAMPLES', 0)) or 0
end

-- Loading the head trims the topic, if that is due.
local function storedBytes(topic)
  if not heads[topic] and not peekHead(topic) then return 0 end
  loadHead(topic, true)
  local bytes = TOPIC_BYTES + memoryOf(logKey(topic)) + memoryOf(base .. 'x:' .. topic)
  for _, id in ipairs(run('ZRANGE', indexKey(topic), 0, -1)) do
    bytes = bytes + ENTRY_BYTES + memoryOf(bodyKey(topic, id))
  end
  return bytes
end

-- Returns how many bytes it has taken off.
local function audit(key, topic)
  local held, addedAt = readAccount(key, topic)
  if topic == '' or held == 0 then return 0 end
  local kept = now - addedAt < call.keyLifeMs and math.min(held, storedBytes(topic)) or 0
  if kept == 0 then run('HDEL', key, topic) else run('HSET', key, topic, struct.pack('<dd', kept, addedAt)) end
  return held - kept
end

local function isPastShare(text, topic)
  local key = accountKeyOf(text)
  if not key then return false end
  local total, auditedAt = readAccount(key, '')
  if total > call.shareBytes / 2 and math.abs(now - auditedAt) >= AUDIT_INTERVAL_MS then
    total = total - audit(key, topic)
    for _, other in ipairs(run('HRANDFIELD', key, TOPICS_PER_AUDIT)) do total = total - audit(key, other) end
    run('HSET', key, '', struct.pack('<dd', total, now))
  end
  return total > call.shareBytes
end

-- An open stream is never refused in the middle, and can always be ended. One that is refused its beginning gets the
-- fence of a failed one, or the deltas that are already on their way might begin it.
local function refusesForShare(head, text, id)
  local fence = id and knownFence(head, id)
  if (fence and fence.status == STEP_CONTENT) or not isPastShare(text, head.topic) then return false end
  if id and not fence then
    local key = fenceKey(head.topic, id)
    fence = { status = STEP_FAILED, owner = senderIn(text), producer = '', holder = '', shutOut = {}, attempts = 1,
      life = head.life }
    head.fences[id] = { fence, false }
    run('SET', key, cmsgpack.pack(fence), 'PX', EARLY_STOP_MS)
    chargeKey('gr', fence.owner, key)
  end
  return true
end
