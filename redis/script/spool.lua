-- A holder's spool: one entry a call, with a record for each delta that it wrote under a claim (claims.lua).
-- Writing looks at no record. Each says where its claim's record before it is, for the rare reader.

local spoolId, hasSpooled = nowText .. call.sequence, false
local spoolEntries = {}

-- Also the channel on which a holder hears the records of the topics that it follows.
local function spoolKey(who) return base .. 'q:' .. who end

-- Whether a claim granted then still holds, unless it was revoked. `forgottenUntil` moves on when the clock
-- goes back or the directory is lost, and a topic then needs the care that only a delta with no claim gives it.
local function honoursClaims(generation, grantedAt)
  return generation == anchor.generation and now - grantedAt < CLAIM_LIFE_MS and
    grantedAt > anchor.forgottenUntil + 1 and now >= anchor.sharedUntil
end

-- ARGV[first] has all records, and each argument after it those for one follower. Returns their time, or else 0.
local function spoolRecords(first)
  local terms = call.spool
  if not terms or not honoursClaims(terms.generation, terms.grantedAt) or
    not run('XADD', spoolKey(holder), 'NOMKSTREAM', spoolId, '', ARGV[first]) then return 0 end
  hasSpooled = true
  takeTick()
  local header = struct.pack(SPOOL_HEADER_LAYOUT, now, anchor.tick, holder)
  run('SPUBLISH', spoolKey(holder), header .. ARGV[first])
  for at, who in ipairs(terms.followers) do run('SPUBLISH', spoolKey(who), header .. ARGV[first + at]) end
  return now
end

-- Sees to it that this call has an entry: while that is there, so are all later ones. Returns whether it has.
local function markSpool()
  hasSpooled = hasSpooled or type(redis.pcall('XADD', spoolKey(holder), spoolId, '', '')) == 'string'
  return hasSpooled and run('PEXPIRE', spoolKey(holder), call.keyLifeMs)
end

-- The last entry up to `bound`.
local function spoolEntry(who, bound)
  local name = who .. ' ' .. bound
  if spoolEntries[name] then return spoolEntries[name] end
  local stored = run('XREVRANGE', spoolKey(who), bound, '-', 'COUNT', 1)[1]
  if not stored then return nil end
  local timestamp, sequence = parseId(stored[1])
  spoolEntries[name] = { id = stored[1], timestamp = timestamp, sequence = sequence, records = stored[2][2] }
  return spoolEntries[name]
end

-- Where each claim's record begins.
local function placesIn(entry)
  if entry.places then return entry.places end
  local records, places, at = entry.records, {}, 1
  while at <= #records do
    local number, _, _, _, _, _, length, bodyAt = struct.unpack(SPOOL_RECORD_LAYOUT, records, at)
    places[number], at = at, bodyAt + length
  end
  entry.places = places
  return places
end

-- The entry and place of a claim's last record; only the entry of its grant if it has none; nothing if that is lost.
local function lastRecord(claim)
  local entry = spoolEntry(claim.holder, '+')
  while entry and entry.timestamp >= claim.grantedAt do
    local at = placesIn(entry)[claim.number]
    if at or entry.id == claim.spoolId then return entry, at end
    entry = spoolEntry(claim.holder, '(' .. entry.id)
  end
end

-- A claim's last deltas, the newest first; or nothing if any of them has been lost.
local function spooledDeltas(head, limit)
  local claim, deltas = head.claim, {}
  local entry, at = lastRecord(claim)
  while entry and at do
    local _, before, previousMs, callsAgo, previousAt, mark, length, bodyAt =
      struct.unpack(SPOOL_RECORD_LAYOUT, entry.records, at)
    local data = string.sub(entry.records, bodyAt, bodyAt + length - 1)
    local count = mark == HEAD_MARK_BUNDLE and struct.unpack('<I4', data) or 1
    deltas[#deltas + 1] =
      { offset = head.offset + before + count, timestamp = entry.timestamp, mark = mark, data = data }
    if before == 0 or #deltas == limit then break end
    local id = string.format('%d-%d', claim.grantedAt + previousMs, entry.sequence - callsAgo)
    entry, at = spoolEntry(claim.holder, id), previousAt + 1
    if entry and entry.id ~= id then return nil end
  end
  return entry and deltas
end
