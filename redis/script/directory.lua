-- The partition's topics, by name and by when they were last active, and the announcements of them.

local READ_ONLY_LIFE_MS = 30000
local TOPIC_ABSENT, TOPIC_LISTED, TOPIC_QUIET = 0, 1, 2

local namesKey, activeKey = base .. 'names', base .. 'active'
local announced, listedCount = {}, 0

-- Both sets hold the empty name, so that only an eviction can take them away.
local function checkDirectory()
  if run('EXISTS', namesKey, activeKey) == 2 then return end
  run('UNLINK', namesKey, activeKey)
  run('ZADD', namesKey, 0, '')
  run('ZADD', activeKey, 'inf', '')
  run('PEXPIRE', namesKey, call.keyLifeMs * 2)
  run('PEXPIRE', activeKey, call.keyLifeMs * 2)
  anchor.directorySince = now
  forgetUntil(now - 1)
end

local function list(topic)
  if run('ZADD', activeKey, now, topic) == 1 then run('ZADD', namesKey, 0, topic) end
  listedCount = listedCount + 1
end

local function pruneDirectory(limit)
  local old = run('ZRANGEBYSCORE', activeKey, 0, now - call.keyLifeMs, 'WITHSCORES', 'LIMIT', 0, limit)
  for at = 1, #old, 2 do
    run('ZREM', activeKey, old[at])
    run('ZREM', namesKey, old[at])
    forgetUntil(old[at + 1] + ANNOUNCE_INTERVAL_MS)
  end
end

local function isEmpty(head)
  return head.offset == 0 and head.transients == 0 and head.lostAt == 0
end

local function isUnannounced(head)
  return math.abs(now - head.announcedAt) >= ANNOUNCE_INTERVAL_MS or head.announcedAt < anchor.directorySince
end

-- A topic that has had no message is in the directory only while somebody holds it, and is never marked as
-- announced, so that its first message always is. A head that was made only to be read soon goes.
local function saveEmptyHead(head, key)
  local isHeld = run('EXISTS', base .. 'r:' .. head.topic) == 1
  head.announcedAt = 0
  if not isHeld and run('ZREM', activeKey, head.topic) == 1 then run('ZREM', namesKey, head.topic) end
  if isHeld or head.wasHeld then return run('SET', key, packHead(head), 'PX', call.keyLifeMs) end
  -- Due for upkeep, so that whatever is done with it next renews its life.
  head.keptAt = 0
  local packed = packHead(head)
  if not run('SET', key, packed, 'XX', 'KEEPTTL') then run('SET', key, packed, 'PX', READ_ONLY_LIFE_MS) end
end

-- A topic's frames go out before its announcement: a host that lets go of it in between hears of it again.
local function saveHeads()
  for at = 1, #touched do
    local topic = touched[at]
    local head, key = heads[topic], base .. 't:' .. topic
    local frames = head.frames
    if frames then
      run('SPUBLISH', key, frames[2] and table.concat(frames) or frames[1])
      if isUnannounced(head) then
        head.announcedAt, announced[#announced + 1] = now, topic
        list(topic)
      end
    end
    if isEmpty(head) then
      saveEmptyHead(head, key)
    elseif head.renews then
      run('SET', key, packHead(head), 'PX', call.keyLifeMs)
    else
      run('SET', key, packHead(head), 'KEEPTTL')
    end
  end
  if announced[1] then run('SPUBLISH', activeKey, table.concat(announced, ' ')) end
  heads, touched, announced = {}, {}, {}
end

function operations.discard(topic)
  local head = not heads[topic] and peekHead(topic)
  if not head or not isEmpty(head) or run('EXISTS', base .. 'r:' .. topic) == 1 then return 0 end
  return run('UNLINK', base .. 't:' .. topic)
end

function repeatable.names(from, to)
  return run('ZRANGEBYLEX', namesKey, from, to, 'LIMIT', 0, PAGE_NAMES)
end

-- A page ends with a whole millisecond, so that the next can begin after it.
function repeatable.active(after)
  local page = run('ZRANGEBYSCORE', activeKey, '(' .. after, '(inf', 'WITHSCORES', 'LIMIT', PAGE_NAMES - 1, 1)
  return { tonumber(page[2]) or 0, run('ZRANGEBYSCORE', activeKey, '(' .. after, page[2] or '(inf') }
end

local function hasMembers(topic)
  for _, who in ipairs(run('HKEYS', base .. 'r:' .. topic)) do
    if run('EXISTS', base .. 'm:' .. topic .. ':' .. who) == 1 then return true end
  end
  return false
end

-- A host of an earlier release marks an empty topic as announced, and it must then be followed to be heard.
local function stateOf(head)
  if not isEmpty(head) or not isUnannounced(head) then return TOPIC_LISTED end
  return hasMembers(head.topic) and TOPIC_QUIET or TOPIC_ABSENT
end

-- For each topic: what is there, and the time up to which it has lost messages by going.
function repeatable.inspect(topics)
  local states = {}
  for at, topic in ipairs(topics) do
    local head = peekHead(topic)
    local listedAt = not head and tonumber(run('ZSCORE', activeKey, topic)) or 0
    states[at] = head and { stateOf(head), head.lostAt } or { TOPIC_ABSENT, listedAt + ANNOUNCE_INTERVAL_MS }
  end
  return states
end
