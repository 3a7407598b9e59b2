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

local function refusal(fence, isWhole, step, producer, needsFence)
  if not fence then return needsFence and REFUSAL_LOST end
  if fence.status == STEP_CANCELLED then return REFUSAL_CANCELLED end
  if step == STEP_OPENING then return nil end
  for _, earlier in ipairs(fence.shutOut) do
    if earlier == producer then return REFUSAL_SUPERSEDED end
  end
  if fence.status ~= STEP_CONTENT then return REFUSAL_ENDED end
  return not isWhole and (step == STEP_CONTENT or step == STEP_COMPLETED) and REFUSAL_LOST
end

local function shutOut(fence, producer)
  local earlier = {}
  fence.shutOut[#fence.shutOut + 1] = fence.producer
  for _, key in ipairs(fence.shutOut) do
    if key ~= producer and key ~= '' then earlier[#earlier + 1] = key end
  end
  if #earlier > MAX_SHUT_OUT then table.remove(earlier, 1) end
  fence.shutOut, fence.producer, fence.attempts = earlier, producer, fence.attempts + 1
end

local function saveFence(head, id, fence, step)
  local topic, isOpen = head.topic, step <= STEP_OPENING
  fence.status, fence.holder, fence.epoch, fence.life = isOpen and STEP_CONTENT or step, holder, head.epoch, head.life
  fence.endedAt = not isOpen and head.timestamp or nil
  run('SET', fenceKey(topic, id), cmsgpack.pack(fence), 'PX', call.keyLifeMs)
  run('PEXPIRE', bodyKey(topic, id), isOpen and call.keyLifeMs or logLifeMs)
  run('ZADD', indexKey(topic), isOpen and 'inf' or head.offset, id)
  run('PEXPIRE', indexKey(topic), call.keyLifeMs)
  head.fences[id] = { fence, true }
end

-- Stores an admitted message, and returns its head as readers must see it.
local function addToStream(head, entryId, text, data, id, fence, step, producer)
  local key, isReset = bodyKey(head.topic, id), fence and step == STEP_OPENING
  if isReset then
    shutOut(fence, producer)
    text = HEAD_MARK_RESET .. string.sub(text, 2)
  end
  if not fence or (isReset and fence.attempts % MAX_KEPT_ATTEMPTS == 1) then run('UNLINK', key) end
  run('XADD', key, entryId, text, data)
  if not fence or step ~= STEP_CONTENT or fence.holder ~= holder then
    saveFence(head, id, fence or { producer = producer, shutOut = {}, attempts = 1 }, step)
  end
  return text
end
