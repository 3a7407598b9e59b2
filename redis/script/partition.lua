-- The partition's anchor, which notices when Redis has gone back in time.
--
-- Every change takes a `tick`, and every host reports the latest tick that it has seen. Data found on
-- another server than the one that wrote it (a restart, a failover, a migrated slot) is trusted only if
-- every host with a lease vouches for it. Otherwise the `generation` changes, and with it every epoch.
--
-- A server that gives no `run_id` may be another one at each new link. And a proxy may keep its links
-- across a failover, so a host also reports its last call, whose record must still be there.

-- How long, after the data has changed servers, the hosts have to vouch that none of it is missing.
local WITNESS_WAIT_MS = 2000
-- How far ahead the doubt that bars earlier releases is dated. The half sets it apart from any real one.
local BAR_AHEAD_MS = 1500.5
-- The record of a host's last call outlasts any copy of it that a stalled link might still deliver.
local RECORD_LIFE_MS = 30 * 60000

local run = redis.call
local call = cjson.decode(ARGV[1])
local base, holder = KEYS[1], call.holder
local clock = run('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local nowText = now .. '-'
local leasesKey, witnessesKey, claimsKey = base .. 'leases', base .. 'witnesses', base .. 'claims'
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

local function recordKey(who) return base .. 'w:' .. who end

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
  -- With no name to go by, a link that has lasted since before the doubt shows that the server is the same.
  if wasLast or (call.node == '' and call.ran and call.ran.isSameLink) then
    anchor.doubtSince = 0
  elseif math.abs(now - anchor.doubtSince) > WITNESS_WAIT_MS then
    beginGeneration()
  end
end

-- The ticks alone would not show this, once other hosts have taken as many anew.
local function hasLostCall(recordedSequence)
  local ran = call.ran
  return ran and ran.generation == anchor.generation and ran.sequence > recordedSequence and
    now - ran.at < RECORD_LIFE_MS
end

-- The scripts of earlier releases know nothing of claims (claims.lua), and two things keep them apart. Such a
-- script drops the value that follows the anchor, and no claim is honoured for a lease after that. And while
-- there is any claim, the anchor is stored as in doubt, at which such a script does nothing but wait.
local function unpackAnchor(stored)
  local unpacked, isUnshared = cmsgpack.unpack(stored)
  if not isUnshared then unpacked.sharedUntil = now + call.leaseMs end
  if unpacked.doubtSince == unpacked.barredAt then unpacked.doubtSince = 0 end
  return unpacked
end

-- Returns whether the data may be used yet.
local function loadAnchor(recordedSequence)
  local stored = run('GET', base)
  anchor = stored and unpackAnchor(stored) or
    { node = call.node, tick = 0, departures = 0, directorySince = 0, calledAt = now, reapFrom = 0, sharedUntil = 0 }
  if not stored or call.seenTick > anchor.tick or hasLostCall(recordedSequence) then
    anchor.node = call.node
    beginGeneration()
  elseif call.isNewLink and (call.node == '' or call.node ~= anchor.node) then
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
  anchor.barredAt = anchor.doubtSince == 0 and run('EXISTS', claimsKey) == 1 and now + BAR_AHEAD_MS or nil
  anchor.doubtSince = anchor.barredAt or anchor.doubtSince
  run('SET', base, cmsgpack.pack(anchor, true), 'PX', call.keyLifeMs * 2)
end
