import { MAX_SHUT_OUT } from '../../core/streams/gate.ts';
import { HEAD_MARK, REFUSALS, STEP } from '../format.ts';

/** Withdrawn attempts stay, so that a reader of the log finds no offset missing; but only so many. */
const MAX_KEPT_ATTEMPTS = 4;

/**
 * The gate of core/streams/gate.ts, and each stream's body. A body is never trimmed, and takes no more
 * text once any part of the stream has been lost: so it is whole, or the beginning of a failed stream.
 */
export const STREAMS = `
local LOST, CANCELLED, SUPERSEDED, ENDED = ${(['lost', 'cancelled', 'superseded', 'ended'] as const).map((cause) => REFUSALS.indexOf(cause)).join(', ')}
local CONTENT, OPENING, COMPLETED, FAILED, STOPPED =
  ${STEP.content}, ${STEP.opening}, ${STEP.completed}, ${STEP.failed}, ${STEP.cancelled}

-- Returns the gate, if any, and whether nothing of an open stream is missing.
local function loadGate(head, id)
  local stored, score = run('GET', gateKey(head.topic, id)), run('ZSCORE', indexKey(head.topic), id)
  local gate = stored and cmsgpack.unpack(stored)
  if gate and gate.life == head.life then
    return gate, score == 'inf' and gate.epoch == head.epoch and run('EXISTS', bodyKey(head.topic, id)) == 1
  end
  local status = score == 'inf' and CONTENT or FAILED
  return score and { status = status, producer = '', holder = '', shutOut = {}, attempts = 1 } or nil, false
end

local function knownGate(head, id)
  head.gates = head.gates or {}
  head.gates[id] = head.gates[id] or { loadGate(head, id) }
  return head.gates[id][1], head.gates[id][2]
end

local function refusal(gate, isWhole, step, producer, needsGate)
  if not gate then return needsGate and LOST end
  if gate.status == STOPPED then return CANCELLED end
  if step == OPENING then return nil end
  for _, earlier in ipairs(gate.shutOut) do
    if earlier == producer then return SUPERSEDED end
  end
  if gate.status ~= CONTENT then return ENDED end
  return not isWhole and (step == CONTENT or step == COMPLETED) and LOST
end

local function shutOut(gate, producer)
  local earlier = {}
  gate.shutOut[#gate.shutOut + 1] = gate.producer
  for _, key in ipairs(gate.shutOut) do
    if key ~= producer and key ~= '' then earlier[#earlier + 1] = key end
  end
  if #earlier > ${MAX_SHUT_OUT} then table.remove(earlier, 1) end
  gate.shutOut, gate.producer, gate.attempts = earlier, producer, gate.attempts + 1
end

local function saveGate(head, id, gate, step)
  local topic, isOpen = head.topic, step <= OPENING
  gate.status, gate.holder, gate.epoch, gate.life = isOpen and CONTENT or step, holder, head.epoch, head.life
  gate.endedAt = not isOpen and head.timestamp or nil
  run('SET', gateKey(topic, id), cmsgpack.pack(gate), 'PX', call.keyLifeMs)
  run('PEXPIRE', bodyKey(topic, id), isOpen and call.keyLifeMs or logLifeMs)
  run('ZADD', indexKey(topic), isOpen and 'inf' or head.offset, id)
  run('PEXPIRE', indexKey(topic), call.keyLifeMs)
  head.gates[id] = { gate, true }
end

-- Stores an admitted message, and returns its head as readers must see it.
local function addToStream(head, entryId, text, data, id, gate, step, producer)
  local key, isReset = bodyKey(head.topic, id), gate and step == OPENING
  if isReset then
    shutOut(gate, producer)
    text = '${HEAD_MARK.reset}' .. string.sub(text, 2)
  end
  if not gate or (isReset and gate.attempts % ${MAX_KEPT_ATTEMPTS} == 1) then run('UNLINK', key) end
  run('XADD', key, entryId, text, data)
  if not gate or step ~= CONTENT or gate.holder ~= holder then
    saveGate(head, id, gate or { producer = producer, shutOut = {}, attempts = 1 }, step)
  end
  return text
end
`;
