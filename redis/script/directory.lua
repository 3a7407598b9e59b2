-- The partition's topics, by name and by when they were last active, and the announcements of them.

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

local function isUnannounced(head)
  return math.abs(now - head.announcedAt) >= ANNOUNCE_INTERVAL_MS or head.announcedAt < anchor.directorySince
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
    if head.renews then
      run('SET', key, packHead(head), 'PX', call.keyLifeMs)
    else
      run('SET', key, packHead(head), 'KEEPTTL')
    end
  end
  if announced[1] then run('SPUBLISH', activeKey, table.concat(announced, ' ')) end
  heads, touched, announced = {}, {}, {}
end

function repeatable.names(from, to)
  return run('ZRANGEBYLEX', namesKey, from, to, 'LIMIT', 0, PAGE_NAMES)
end

-- A page ends with a whole millisecond, so that the next can begin after it.
function repeatable.active(after)
  local page = run('ZRANGEBYSCORE', activeKey, '(' .. after, '(inf', 'WITHSCORES', 'LIMIT', PAGE_NAMES - 1, 1)
  return { tonumber(page[2]) or 0, run('ZRANGEBYSCORE', activeKey, '(' .. after, page[2] or '(inf') }
end

-- For each topic: whether it is still there, and the time up to which it has lost messages by going.
function repeatable.inspect(topics)
  local states = {}
  for at, topic in ipairs(topics) do
    local head = peekHead(topic)
    local listedAt = not head and tonumber(run('ZSCORE', activeKey, topic)) or 0
    states[at] = head and { 1, head.lostAt } or { 0, listedAt + ANNOUNCE_INTERVAL_MS }
  end
  return states
end
