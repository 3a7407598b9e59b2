-- Gives each draft its place. An entry's id is `timestamp-offset`, of a bundle's last message. Its one field is
-- named by the message's head, because Redis stores a field name only once for a run of entries that share it.

-- Transient messages wait this long after an announcement, for the hosts that it brings in.
local TRANSIENT_GRACE_MS = 2000
local MAX_WAITING_TRANSIENTS = 256
local MAX_WAITING_TRANSIENT_BYTES = 16 * 1024

local function passTransient(head, text, data)
  local epoch, timestamp = newEpoch(), math.max(now, head.timestamp)
  local bytes = frame(FRAME_TRANSIENT, text, data, epoch, head.offset, timestamp)
  push(head, bytes)
  head.transients, head.transientAt = head.transients + 1, timestamp
  if isUnannounced(head) or now - head.announcedAt < TRANSIENT_GRACE_MS then
    local key = base .. 'x:' .. head.topic
    local count = run('RPUSH', key, bytes)
    if count > (#bytes > MAX_WAITING_TRANSIENT_BYTES and 4 or MAX_WAITING_TRANSIENTS) then run('RPOP', key) end
    run('PEXPIRE', key, TRANSIENT_GRACE_MS)
  end
  return struct.pack(RESULT_LAYOUT, 0, epoch, 0, timestamp)
end

local function addToLog(head, entryId, text, data)
  local key = logKey(head.topic)
  if not run('XADD', key, 'NOMKSTREAM', entryId, text, data) then
    run('XADD', key, entryId, text, data)
    run('PEXPIRE', key, logLifeMs)
  end
  head.count, head.bytes = head.count + 1, head.bytes + #text + #data
end

local function append(topic, flags, text, data, id, producer, step)
  local head, stop = loadHead(topic), nil
  if id then
    -- Or else a user who took the id first would begin the service's answer.
    if bit.band(flags, APPEND_FLAG_MAY_OPEN) > 0 and takesFromUser(knownFence(head, id), text, producer) then
      local _, sender, ttl = unpack(cjson.decode(string.sub(text, 2)))
      local reset = HEAD_MARK_AS_SENT .. cjson.encode({ 'stream.reset', sender, ttl, id, producer, 0, true })
      local result = append(topic, APPEND_FLAG_STREAMED, reset, '}', id, producer, STEP_OPENING)
      if string.byte(result) ~= 0 then return result end
    end
    local verdict = refusal(head, id, text, step, producer, bit.band(flags, APPEND_FLAG_NEEDS_FENCE) > 0)
    if verdict then return struct.pack(RESULT_LAYOUT, verdict, head.epoch, 0, 0) end
    if holdEarlyStop(head, id, text, data, step, producer) then
      return struct.pack(RESULT_LAYOUT, 0, newEpoch(), 0, now)
    end
  end
  if refusesForShare(head, text, id) then return struct.pack(RESULT_LAYOUT, REFUSAL_SHARE, head.epoch, 0, 0) end
  chargeBytes(text, topic, #data)
  takeTick()
  if flags % 2 == APPEND_FLAG_TRANSIENT then return passTransient(head, text, data) end
  local count = bit.band(flags, APPEND_FLAG_BUNDLED) > 0 and struct.unpack('<I4', data) or 1
  local offset, timestamp = head.offset + count, now > head.timestamp and now or head.timestamp
  local entryId = (timestamp == now and nowText or timestamp .. '-') .. offset
  head.offset, head.timestamp = offset, timestamp
  if id then
    text, data, stop = addToStream(head, entryId, text, data, id, step, producer)
  else
    addToLog(head, entryId, text, data)
  end
  push(head, frame(FRAME_ENTRY, text, data, head.epoch, offset, timestamp))
  if stop then append(topic, APPEND_FLAG_STREAMED, stop.text, stop.data, id, '', STEP_CANCELLED) end
  return struct.pack(RESULT_LAYOUT, 0, head.epoch, offset - count + 1, timestamp)
end

local pack, unpackStruct = struct.pack, struct.unpack
local headPrefix, logPrefix = base .. 't:', logKey('')

-- Whether a topic has no claim, and is due no new epoch, no upkeep and no announcement.
local function isRoutine(generation, timestamp, announcedAt, keptAt)
  return generation == anchor.generation and timestamp <= now and keptAt <= now and keptAt > now - PERIOD_MS and
    announcedAt <= now and announcedAt > now - ANNOUNCE_INTERVAL_MS and announcedAt >= anchor.directorySince
end

-- The usual case: a plain message to a routine topic. It builds no table and rewrites only the start of the
-- head. Returns nothing, having changed nothing, in any other case.
local function appendQuickly(topic, flags, text, data)
  local key = headPrefix .. topic
  local stored = not isPastShare(text, topic) and not heads[topic] and run('GETRANGE', key, '0', '63') or ''
  if stored == '' then return end
  local offset, timestamp, count, bytes, epoch, generation, announcedAt, keptAt =
    unpackStruct(HEAD_START_LAYOUT, stored)
  if bytes >= PERIOD_BYTES or not isRoutine(generation, timestamp, announcedAt, keptAt) then return end
  local last = offset + (flags == 0 and 1 or unpackStruct('<I4', data))
  if not run('XADD', logPrefix .. topic, 'NOMKSTREAM', nowText .. last, text, data) then return end
  chargeBytes(text, topic, #data)
  run('SETRANGE', key, '0', pack('<dddd', last, now, count + 1, bytes + #text + #data))
  anchor.tick = anchor.tick + 1
  run('SPUBLISH', key, pack(FRAME_LAYOUT, FRAME_ENTRY, epoch, last, now, anchor.tick, #text, text, #data, data))
  return pack(RESULT_LAYOUT, 0, epoch, offset + 1, now)
end

local function appendOnce(receipt, topic, flags, text, ...)
  local key = base .. 'k:' .. topic .. ':' .. redis.sha1hex(receipt)
  local result = run('GET', key)
  if result then return result end
  result = append(topic, flags, text, ...)
  if string.byte(result) ~= 0 then return result end
  run('SET', key, result, 'PX', call.idempotencyMs)
  chargeKey('kr', senderIn(text), key)
  return result
end

local function appendAll(packed)
  local results, count, at, length = {}, 0, 1, #packed
  while at <= length do
    local flags, topic, text, data, receipt, id, producer, step, result
    flags, topic, text, data, at = unpackStruct('<BI4c0I4c0I4c0', packed, at)
    if flags == 0 or flags == APPEND_FLAG_BUNDLED then
      result = appendQuickly(topic, flags, text, data)
    else
      if bit.band(flags, APPEND_FLAG_KEYED) > 0 then receipt, at = unpackStruct('<I4c0', packed, at) end
      if flags >= APPEND_FLAG_STREAMED then id, producer, step, at = unpackStruct('<I4c0I4c0B', packed, at) end
      result = receipt and appendOnce(receipt, topic, flags, text, data, id, producer, step)
    end
    count = count + 1
    results[count] = result or append(topic, flags, text, data, id, producer, step)
  end
  return table.concat(results)
end

function operations.erase(topic)
  loadHead(topic)
  heads[topic] = emptyHead(topic)
  run('SPUBLISH', base .. 't:' .. topic, frame(FRAME_CHANGED, '', ''))
  return 0
end

function operations.signal(topic, signal)
  return run('SPUBLISH', base .. 't:' .. topic, frame(FRAME_SIGNAL, holder, signal))
end
