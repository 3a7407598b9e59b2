-- The fence of core/streams/fence.ts, and each stream's body. A body is never trimmed, and takes no more
-- text once any part of the stream has been lost: so it is whole, or the beginning of a failed stream.

-- Withdrawn attempts stay, so that a reader of the log finds no offset missing; but only so many.
local MAX_KEPT_ATTEMPTS = 4

-- Returns the fence, if any, and whether nothing of an open stream is missing.
local function loadFence(head, id)
  local stored, score = run('GET', fenceKey(head.topic, id)), run('ZSCORE', indexKey(head.topic), id)
  local fence = stored and cmsgpack.unpack(stored)
  if fence and fence.life == head.life then
    return fence, score == 'inf' and fence.epoch == head.epoch and run('EXISTS', bodyKey(head.topic, id)) == 1
  end
  local status = score == 'inf' and STEP_CONTENT or STEP_FAILED
  return score and { status = status, producer = '', holder = '', shutOut = {}, attempts = 1 } or nil, false
end

local function knownFence(head, id)
  head.fences = head.fences or {}
  head.fences[id] = head.fences[id] or { loadFence(head, id) }
  return head.fences[id][1], head.fences[id][2]
end

local function isOpening(step) return step == STEP_OPENING or step == STEP_REGENERATING end
local function earlyStopKey(topic, id) return base .. 'p:' .. topic .. ':' .. id end

-- The attempt of a producer that outlives its connection, and whether it has been here before.
local function resumableOf(producer)
  local mark, attempt = string.match(producer, '^pipe:.-(%+?)#([%w_-]+)$')
  return attempt, mark == '+'
end

-- Whether a service is writing to a user's stream, which is the service's from then on.
local function takesFromUser(fence, text, producer)
  if not fence or producer == '' or producer == fence.producer or not isUser(fence.owner or '') then return false end
  local sender = senderIn(text)
  return not isUser(sender) and sender ~= SYSTEM_SENDER
end

local function resumes(fence, text, producer)
  local attempt = string.sub(text, 2, 16) == '["stream.start"' and resumableOf(producer)
  return attempt and attempt == resumableOf(fence.producer) and not takesFromUser(fence, text, producer)
end

local function replaces(fence, text, step, producer)
  local isPipesReset = string.sub(text, 2, 16) == '["stream.reset"' and string.sub(producer, 1, 5) == 'pipe:'
  return isOpening(step) and not isPipesReset and not resumes(fence, text, producer)
end

-- A fence that a host without owners wrote has none. The body's first message has its sender.
local function ownerOf(head, id, fence)
  if fence.owner then return fence.owner end
  local first = run('XRANGE', bodyKey(head.topic, id), '-', '+', 'COUNT', 1)[1]
  return first and senderIn(first[2][1])
end

local function isOutdated(fence, text, producer)
  local attempt, isReturning = resumableOf(producer)
  if not isReturning or producer == fence.producer then return false end
  for _, earlier in ipairs(fence.shutOut) do
    if resumableOf(earlier) == attempt then return true end
  end
  if isUser(fence.owner or '') and not isUser(senderIn(text)) then return false end
  return isLater(resumableOf(fence.producer) or '', attempt)
end

local function refusal(head, id, text, step, producer, needsFence)
  local fence, isWhole = knownFence(head, id)
  if not fence then return needsFence and REFUSAL_LOST end
  if producer ~= '' and producer ~= fence.producer then
    if needsFence and string.sub(producer, 1, 5) == 'pipe:' and takesFromUser(fence, text, producer) then
      return REFUSAL_LOST
    end
    local sender = senderIn(text)
    if isUser(sender) and sender ~= ownerOf(head, id, fence) then return REFUSAL_FOREIGN end
  end
  if replaces(fence, text, step, producer) then
    if isOutdated(fence, text, producer) then return REFUSAL_SUPERSEDED end
    local staysStopped = fence.status == STEP_CANCELLED and not (fence.isGivenUp and not isUser(senderIn(text)))
    return staysStopped and step ~= STEP_REGENERATING and REFUSAL_CANCELLED
  end
  if fence.status == STEP_CANCELLED then return REFUSAL_CANCELLED end
  for _, earlier in ipairs(fence.shutOut) do
    if earlier == producer then return REFUSAL_SUPERSEDED end
  end
  if fence.status ~= STEP_CONTENT then return REFUSAL_ENDED end
  return not isWhole and (step == STEP_CONTENT or step == STEP_COMPLETED) and REFUSAL_LOST
end

-- Returns whether the message is a stop of a stream that has not opened, and has been kept for when it does.
local function holdEarlyStop(head, id, text, data, step, producer)
  if step ~= STEP_CANCELLED or producer ~= '' or #data > MAX_STOP_BYTES or knownFence(head, id) then return false end
  local key = earlyStopKey(head.topic, id)
  run('SET', key, cmsgpack.pack({ text = text, data = data }), 'PX', EARLY_STOP_MS)
  chargeKey('pr', senderIn(text), key)
  return true
end

local function shutOut(fence, producer)
  local earlier = {}
  fence.shutOut[#fence.shutOut + 1] = fence.producer
  for _, key in ipairs(fence.shutOut) do
    if key ~= producer and key ~= '' then earlier[#earlier + 1] = key end
  end
  if #earlier > MAX_SHUT_OUT then table.remove(earlier, 1) end
  fence.shutOut, fence.producer = earlier, producer
end

local function saveFence(head, id, fence, step)
  local topic, isOpen = head.topic, step == STEP_CONTENT or isOpening(step)
  fence.status, fence.holder, fence.epoch, fence.life = isOpen and STEP_CONTENT or step, holder, head.epoch, head.life
  fence.endedAt = not isOpen and head.timestamp or nil
  run('SET', fenceKey(topic, id), cmsgpack.pack(fence), 'PX', call.keyLifeMs)
  run('PEXPIRE', bodyKey(topic, id), isOpen and call.keyLifeMs or logLifeMs)
  run('ZADD', indexKey(topic), isOpen and 'inf' or head.offset, id)
  run('PEXPIRE', indexKey(topic), call.keyLifeMs)
  head.fences[id] = { fence, true }
end

-- Stores an admitted message. Returns its head and data as readers must see them, and an early stop to follow it.
local function addToStream(head, entryId, text, data, id, step, producer)
  local key, fence, isWhole = bodyKey(head.topic, id), knownFence(head, id)
  local isNew, takes, stop = not fence, takesFromUser(fence, text, producer), nil
  if isNew then
    fence = { owner = senderIn(text), producer = producer, shutOut = {}, attempts = 1 }
    run('UNLINK', key)
    stop = (step == STEP_CONTENT or isOpening(step)) and run('GETDEL', earlyStopKey(head.topic, id))
  elseif isOpening(step) then
    if isWhole and resumes(fence, text, producer) then
      text = string.sub(text, 1, 3) .. RESUME_TYPE .. string.sub(text, 16)
    else
      text, fence.attempts = HEAD_MARK_RESET .. string.sub(text, 2), fence.attempts + 1
      if fence.attempts % MAX_KEPT_ATTEMPTS == 1 then run('UNLINK', key) end
    end
    -- Readers keep an earlier attempt's metadata, unless an opening has its own.
    if takes and not string.find(data, '"metadata"', 1, true) then
      data = string.gsub(data, '}%s*$', ',"metadata":{}}')
    end
  end
  if takes or (isOpening(step) and not isNew) then
    shutOut(fence, producer)
    fence.owner = senderIn(text)
  end
  run('XADD', key, entryId, text, data)
  if isNew or takes or step ~= STEP_CONTENT or fence.holder ~= holder then
    fence.isGivenUp = step == STEP_CANCELLED and producer ~= '' and isUser(fence.owner or senderIn(text)) or nil
    saveFence(head, id, fence, step)
  end
  return text, data, stop and cmsgpack.unpack(stop)
end
