-- The partition's anchor, which notices when Redis has gone back in time.
--
-- Every change takes a `tick`, and every host reports the latest tick that it has seen. Data found on
-- another server than the one that wrote it (a restart, a failover, a migrated slot) is trusted only if
-- every host with a lease vouches for it. Otherwise the `generation` changes, and with it every epoch.

-- How long, after the data has changed servers, the hosts have to vouch that none of it is missing.
local WITNESS_WAIT_MS = 2000

local run = redis.call
local call = cjson.decode(ARGV[1])
local base, holder = KEYS[1], call.holder
local clock = run('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local leasesKey, witnessesKey = base .. 'leases', base .. 'witnesses'
local anchor
local operations, repeatable = {}, {}

local function frame(kind, head, body, epoch, offset, timestamp)
  return struct.pack(FRAME_LAYOUT, kind, epoch or '00000000', offset or 0, timestamp or now, anchor.tick,
    #head, head, #body, body)
end

local function isLater(id, than)
  -- Not with ">", which follows the server's locale.
  for at = 1, #id do
    local one, other = string.byte(id, at), string.byte(than, at) or 0
    if one ~= other then return one > other end
  end
  return false
end

local function takeTick()
  anchor.tick = anchor.tick + 1
end

local function hasLease(who)
  return (tonumber(run('ZSCORE', leasesKey, who)) or 0) > 0
end

-- A wildcard reader who has everything only up to an earlier time cannot be told what it missed.
local function forgetUntil(time)
  anchor.forgottenUntil = math.max(anchor.forgottenUntil or 0, time)
end

local function beginGeneration()
  -- From the clock, so that it passes the ticks that were lost.
  anchor.tick = math.max(anchor.tick, call.seenTick, now * 1000) + 1
  anchor.generation = anchor.tick
  forgetUntil(now - 1)
  anchor.doubtSince = 0
  run('DEL', witnessesKey)
end

local function doubt()
  anchor.node, anchor.doubtSince = call.node, now
  run('DEL', witnessesKey)
  if run('ZRANGESTORE', witnessesKey, leasesKey, '(0', '+inf', 'BYSCORE') == 0 then return beginGeneration() end
  run('PEXPIRE', witnessesKey, call.keyLifeMs)
end

local function vouch()
  local wasLast = run('ZREM', witnessesKey, holder) == 1 and run('EXISTS', witnessesKey) == 0
  if wasLast then
    anchor.doubtSince = 0
  elseif math.abs(now - anchor.doubtSince) > WITNESS_WAIT_MS then
    beginGeneration()
  end
end

-- Returns whether the data may be used yet.
local function loadAnchor()
  local stored = run('GET', base)
  anchor = stored and cmsgpack.unpack(stored) or
    { node = call.node, tick = 0, departures = 0, directorySince = 0, calledAt = now, reapFrom = 0 }
  if not stored or call.seenTick > anchor.tick then
    anchor.node = call.node
    beginGeneration()
  elseif anchor.node ~= call.node then
    doubt()
  end
  if anchor.doubtSince > 0 then vouch() end
  -- The clock has gone back, so new messages may be stamped earlier than a reader's watermark.
  if now < anchor.calledAt then forgetUntil(anchor.calledAt) end
  -- When nobody could call, nobody could renew a lease.
  if now - anchor.calledAt > call.leaseMs / 2 then anchor.reapFrom = now + call.leaseMs / 2 end
  if anchor.doubtSince == 0 then anchor.calledAt = now end
  return anchor.doubtSince == 0
end

local function saveAnchor()
  run('SET', base, cmsgpack.pack(anchor), 'PX', call.keyLifeMs * 2)
end
