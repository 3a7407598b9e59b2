-- A claim lets one producer's deltas cost no command each. For a few seconds its holder gives them their offsets,
-- and they go only to its spool and to the topic's followers. Then the holder releases the claim, and hands the
-- deltas in as one entry of the stream, a checkpoint.
--
-- Whatever else needs the topic's log or offset first revokes the claim, which copies its deltas from the spool.
-- The followers hear of that before any later record, and so ignore those. The holder is told with the results
-- of its next call, and sends again what that call had for the claim.

-- A record is copied for each follower, where the topic's channel would take it once.
local MAX_CLAIM_FOLLOWERS = 16
local CLAIMS_PER_SWEEP = 250

local leased, revoked = {}, {}

-- The holders that follow a topic. One that is missing here sees that when a claim is granted, and reads the topic.
local function followersKey(topic) return base .. 'f:' .. topic end

local function addFollower(topic)
  run('SADD', followersKey(topic), holder)
  run('PEXPIRE', followersKey(topic), call.keyLifeMs)
end

function repeatable.unfollow(topic)
  return run('SREM', followersKey(topic), holder)
end

local function otherFollowers(topic)
  local followers = {}
  for _, who in ipairs(run('SMEMBERS', followersKey(topic))) do
    if who ~= holder then
      leased[who] = leased[who] or hasLease(who)
      if leased[who] then followers[#followers + 1] = who else run('SREM', followersKey(topic), who) end
    end
  end
  return followers
end

-- `text` is the deltas' head without its mark.
function operations.claim(topic, number, id, producer, text)
  if not honoursClaims(anchor.generation, now) then return {} end
  local head, followers = loadHead(topic), otherFollowers(topic)
  if #followers > MAX_CLAIM_FOLLOWERS or head.timestamp > now or
    refusal(head, id, HEAD_MARK_AS_SENT .. text, STEP_CONTENT, producer, true) or
    takesFromUser(knownFence(head, id), HEAD_MARK_AS_SENT .. text, producer) or
    knownFence(head, id).holder ~= holder or not markSpool() then return {} end
  head.claim = { holder = holder, number = number, id = id, text = text, grantedAt = now, spoolId = spoolId }
  run('ZADD', claimsKey, now, topic)
  run('PEXPIRE', claimsKey, call.keyLifeMs)
  -- No announcement may fall due while the claim holds.
  if now + CLAIM_LIFE_MS >= head.announcedAt + ANNOUNCE_INTERVAL_MS then head.announcedAt = 0 end
  takeTick()
  push(head, frame(FRAME_CHANGED, holder, cjson.encode({ number, text, unpack(followers) }), head.epoch, head.offset))
  return { head.epoch, head.offset, now, anchor.generation, followers }
end

local function endClaim(head)
  head.claim = nil
  run('ZREM', claimsKey, head.topic)
end

-- A body that was evicted stays so, which is how the fence knows that its stream is not whole.
local function addClaimed(head, claim, timestamp, offset, mark, data, ...)
  run('XADD', bodyKey(head.topic, claim.id), 'NOMKSTREAM', timestamp .. '-' .. offset, mark .. claim.text, data, ...)
  chargeBytes(mark .. claim.text, head.topic, #data)
  head.offset, head.timestamp = offset, timestamp
end

local function releaseAll(packed)
  local at = 1
  while at <= #packed do
    local topic, number, timestamp, offset, bundle, ages
    topic, number, timestamp, offset, bundle, ages, at = struct.unpack('<I4c0I4ddI4c0I4c0', packed, at)
    local head = loadHead(topic, true)
    local claim = head.claim
    if claim and claim.holder == holder and claim.number == number then
      endClaim(head)
      if ages ~= '' then addClaimed(head, claim, timestamp, offset, HEAD_MARK_BUNDLE, bundle, 'ages', ages) end
    end
  end
end

function revokeClaim(head)
  local claim, deltas = head.claim, spooledDeltas(head)
  endClaim(head)
  revoked[claim.holder] = (revoked[claim.holder] or '') .. struct.pack('<I4', claim.number)
  takeTick()
  push(head, frame(FRAME_CHANGED, claim.holder, ''))
  if not deltas then
    renewEpoch(head)
    return push(head, frame(FRAME_CHANGED, '', ''))
  end
  for at = #deltas, 1, -1 do
    addClaimed(head, claim, deltas[at].timestamp, deltas[at].offset, deltas[at].mark, deltas[at].data)
  end
end

-- After the record of each holder's last call, which it reads anyway, and whose loss begins a generation.
local function tellRevoked()
  for who, numbers in pairs(revoked) do
    if run('EXISTS', recordKey(who)) == 1 then run('APPEND', recordKey(who), numbers) end
  end
end

-- Revokes the claims that their holders have not released in time. Returns whether there may be more.
local function sweepClaims()
  local topics = run('ZRANGEBYSCORE', claimsKey, 0, now - CLAIM_LIFE_MS, 'LIMIT', 0, CLAIMS_PER_SWEEP)
  for _, topic in ipairs(topics) do
    if heads[topic] or peekHead(topic) then loadHead(topic) end
    run('ZREM', claimsKey, topic)
  end
  return #topics == CLAIMS_PER_SWEEP
end

local function trimSpool(who)
  local oldest = run('ZRANGE', claimsKey, 0, 0, 'WITHSCORES')[2]
  if oldest then run('XTRIM', spoolKey(who), 'MINID', oldest) else run('UNLINK', spoolKey(who)) end
end
