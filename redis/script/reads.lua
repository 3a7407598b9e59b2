-- Reading a topic: its state at one tick, and its log in pages.

-- What one call may return of logs, which keeps Redis responsive and the connection's buffer small.
local CALL_BUDGET_BYTES = 1024 * 1024
local ENTRIES_AT_A_TIME = 64

local budgetBytes = CALL_BUDGET_BYTES

-- Returns frames, and where to go on from: nowhere ('') at the end.
local function readEntries(key, from, to)
  local frames = {}
  while budgetBytes > 0 do
    local entries = run('XRANGE', key, from, to, 'COUNT', ENTRIES_AT_A_TIME)
    for _, entry in ipairs(entries) do
      if budgetBytes <= 0 then return table.concat(frames), from end
      local timestamp, offset = parseId(entry[1])
      local text, data, _, ages = unpack(entry[2])
      frames[#frames + 1] = ages and frame(FRAME_CHECKPOINT, text, data .. ages, nil, offset, timestamp) or
        frame(FRAME_ENTRY, text, data, nil, offset, timestamp)
      budgetBytes, from = budgetBytes - #frames[#frames], '(' .. entry[1]
    end
    if #entries < ENTRIES_AT_A_TIME then return table.concat(frames), '' end
  end
  return table.concat(frames), from
end

local function firstId(key)
  local first = run('XRANGE', key, '-', '+', 'COUNT', 1)[1]
  return first and first[1] or ''
end

local function readSources(head, from, afterOffset)
  local topic = head.topic
  if head.offset <= afterOffset then return {} end
  local sources = { { '', '', readEntries(logKey(topic), from, '+') } }
  for _, id in ipairs(run('ZRANGEBYSCORE', indexKey(topic), afterOffset + 1, 'inf')) do
    local key = bodyKey(topic, id)
    sources[#sources + 1] = { id, firstId(key), readEntries(key, from, '+') }
  end
  return sources
end

-- The open streams that are whole; and those of them whose producer's host has gone.
local function readOpenStreams(head)
  local whole, orphaned = {}, {}
  for _, id in ipairs(run('ZRANGEBYSCORE', indexKey(head.topic), 'inf', 'inf')) do
    local fence, isWhole = loadFence(head, id)
    if isWhole then
      whole[#whole + 1] = id
      local isBoundToHost = string.sub(fence.producer, 1, 5) ~= 'rest:'
      if isBoundToHost and not hasLease(fence.holder) then orphaned[#orphaned + 1] = id end
    end
  end
  return whole, orphaned
end

local function readMembers(topic)
  local members = {}
  for who in pairs(readersByHolder(topic)) do
    if who ~= holder then members[#members + 1] = { who, run('HVALS', membersKey(topic, who)) } end
  end
  return members
end

function repeatable.read(topic, epoch, offset, timestamp)
  local head = loadHead(topic)
  addFollower(topic)
  if epoch == head.epoch and offset > head.offset then renewEpoch(head) end
  if epoch ~= head.epoch then offset, timestamp = 0, 0 end
  local transients = epoch == '' and table.concat(run('LRANGE', base .. 'x:' .. topic, 0, -1)) or ''
  return { head.epoch, head.priorEpochs,
    { head.offset, head.timestamp, anchor.tick, head.announcedAt, head.lostAt, head.droppedOffset, head.droppedAt,
      head.transients, head.transientAt },
    readSources(head, '(' .. timestamp .. '-' .. offset, offset), transients, readMembers(topic),
    readOpenStreams(head) }
end

-- Answers with nothing if the source is no longer the one that the read began with.
function repeatable.page(topic, epoch, id, first, from, to)
  local key, head = id == '' and logKey(topic) or bodyKey(topic, id), peekHead(topic)
  if not head or head.epoch ~= epoch or (id ~= '' and firstId(key) ~= first) then return {} end
  return { readEntries(key, from, to) }
end

function repeatable.describe(topics)
  local infos = {}
  for at, topic in ipairs(topics) do
    local head = peekHead(topic) or { epoch = '', offset = 0, timestamp = 0 }
    local readers, members, open = 0, 0, run('ZCOUNT', indexKey(topic), 'inf', 'inf')
    for who, count in pairs(readersByHolder(topic)) do
      if who ~= holder then readers = readers + count end
      members = members + run('HLEN', membersKey(topic, who))
    end
    local closed = run('XLEN', logKey(topic)) + run('ZCARD', indexKey(topic)) - open
    if closed > 0 and run('EXISTS', indexKey(topic)) == 0 then closed = head.offset - head.droppedOffset end
    if head.timestamp < now - call.keepMs then closed = 0 end
    local last = head.claim and (spooledDeltas(head, 1) or {})[1] or head
    infos[at] = { head.epoch, last.offset, last.timestamp, readers, members, math.min(closed, call.keepCount) + open }
  end
  return infos
end

-- Its answer follows, on the connection, all that was published before it.
function repeatable.barrier()
  return 0
end
