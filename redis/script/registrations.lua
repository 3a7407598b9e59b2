-- What each holder, a shard of a host, has in each topic: readers and members. All of it hangs on the
-- holder's lease. Whoever finds a lease expired takes its registrations away and tells the followers.

local TOPICS_PER_REAPING = 500

local registrationLifeMs = REFRESH_INTERVAL_MS * 4
local OCCUPIED = '!'

local function holdersKey(topic) return base .. 'r:' .. topic end
local function membersKey(topic, who) return base .. 'm:' .. topic .. ':' .. who end
local function heldKey(who) return base .. 'h:' .. who end
-- Marks a holder that confirms bulletins, which those of the first release do not.
local function confirmsKey(who) return base .. 'b:' .. who end

local function readersByHolder(topic)
  local fields, readers = run('HGETALL', holdersKey(topic)), {}
  for at = 1, #fields, 2 do
    if fields[at] ~= OCCUPIED then readers[fields[at]] = tonumber(fields[at + 1]) end
  end
  return readers
end

local function tellMembers(topic, kind, who, body)
  local head = loadHead(topic, true)
  takeTick()
  push(head, frame(kind, who, body))
end

local function dropMember(topic, who, clientId)
  if run('HDEL', membersKey(topic, who), clientId) == 1 then tellMembers(topic, FRAME_LEFT, who, clientId) end
end

local function release(topic, who)
  for _, clientId in ipairs(run('HKEYS', membersKey(topic, who))) do dropMember(topic, who, clientId) end
  run('HDEL', holdersKey(topic), who)
end

-- Returns 1 if the topic has just become occupied, -1 if vacant, and otherwise 0.
local function settleOccupancy(topic)
  for _, readers in pairs(readersByHolder(topic)) do
    if readers > 0 then return run('HSETNX', holdersKey(topic), OCCUPIED, 1) end
  end
  return -run('HDEL', holdersKey(topic), OCCUPIED)
end

-- Mends what evictions and lost calls have left behind.
local function dropStrays(topic, members)
  for _, clientId in ipairs(run('HKEYS', membersKey(topic, holder))) do
    if not members[clientId] then dropMember(topic, holder, clientId) end
  end
  for who in pairs(readersByHolder(topic)) do
    if who ~= holder and not hasLease(who) then release(topic, who) end
  end
end

function operations.hold(topic, readers, isComplete, members, left)
  local key = membersKey(topic, holder)
  if isComplete then dropStrays(topic, members) end
  for _, clientId in ipairs(left) do dropMember(topic, holder, clientId) end
  for clientId, member in pairs(members) do
    if run('HGET', key, clientId) ~= member then
      run('HSET', key, clientId, member)
      tellMembers(topic, FRAME_MEMBER, holder, member)
    end
  end
  if run('PEXPIRE', key, registrationLifeMs) == 1 or readers > 0 then
    run('HSET', holdersKey(topic), holder, readers)
    run('PEXPIRE', holdersKey(topic), registrationLifeMs)
    run('SADD', heldKey(holder), topic)
    run('PEXPIRE', heldKey(holder), registrationLifeMs)
    loadHead(topic, true)
    list(topic)
  else
    run('HDEL', holdersKey(topic), holder)
    run('SREM', heldKey(holder), topic)
    if run('EXISTS', base .. 't:' .. topic) == 1 then loadHead(topic, true).wasHeld = true end
  end
  return settleOccupancy(topic)
end

-- A lease of 0 is being reaped. Returns whether there may be more to do, and the topics left vacant.
local function reap(who)
  local topics, vacated = run('SPOP', heldKey(who), TOPICS_PER_REAPING), {}
  for _, topic in ipairs(topics) do
    release(topic, who)
    if settleOccupancy(topic) < 0 then vacated[#vacated + 1] = topic end
  end
  if #topics == TOPICS_PER_REAPING then
    run('ZADD', leasesKey, 'XX', 0, who)
    return 1, vacated
  end
  trimSpool(who)
  anchor.departures = anchor.departures + run('ZREM', leasesKey, who)
  return who == holder and 0 or 1, vacated
end

function operations.renew()
  local hadLease = hasLease(holder) and 1 or 0
  run('ZADD', leasesKey, now + call.leaseMs, holder)
  if string.sub(base, -4) == '{0}:' then run('SET', confirmsKey(holder), 1, 'PX', registrationLifeMs) end
  for _, key in ipairs({ leasesKey, namesKey, activeKey }) do run('PEXPIRE', key, call.keyLifeMs * 2) end
  pruneDirectory(100)
  local hasMore = sweepClaims()
  trimSpool(holder)
  local expired = now >= anchor.reapFrom and run('ZRANGEBYSCORE', leasesKey, 0, now, 'LIMIT', 0, 1)[1]
  if not expired then return { hadLease, hasMore and 1 or 0, {} } end
  return { hadLease, reap(expired) }
end

function operations.resign()
  return { reap(holder) }
end
