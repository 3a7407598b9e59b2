-- Runs one call: its appends, then its other operations. A holder numbers its calls and has one out at a
-- time, so the record of its last call is enough to run each exactly once, however often it is sent.
--
-- KEYS[2] never exists. Declaring it makes a cluster refuse the call while the slot migrates, which it
-- would otherwise notice in mid-script, at the first key that has moved.

local recordKey = base .. 'w:' .. holder

local function perform(kinds, asked, answers)
  for at, operation in ipairs(asked) do
    local action = kinds[operation[1]]
    if action then answers[at] = action(unpack(operation, 2)) end
    answers[at] = answers[at] or 0
  end
  saveHeads()
  return answers
end

local function record(...)
  run('SET', recordKey, cmsgpack.pack({ call.sequence, ... }), 'PX', RECORD_LIFE_MS)
end

-- Whether an earlier copy of this call may have run without leaving its results.
local function isUnknowable(last)
  if last and last[1] >= call.sequence then return true end
  return call.resentFrom and (ARGV[4] ~= '' or ARGV[5] ~= '') and (not last or call.resentFrom ~= anchor.generation)
end

local function answer(status, ...)
  saveAnchor()
  return { status, now, anchor.tick, anchor.generation, anchor.directorySince, anchor.forgottenUntil,
    anchor.departures, ... }
end

local stored, asked = run('GET', recordKey), cjson.decode(ARGV[2])
local last = stored and cmsgpack.unpack(stored)
if not loadAnchor(last and last[1] or 0) then return answer('wait') end
local results, answers
if last and last[1] == call.sequence and last[2] then
  results, answers = last[2], last[3]
  checkDirectory()
elseif isUnknowable(last) then
  return answer('unknown')
else
  -- The first write, so a Redis that is out of memory refuses here, before anything has changed.
  record()
  checkDirectory()
  results = appendDeltas(ARGV[3], ARGV[4])
  results = results .. appendAll(ARGV[5])
  answers = perform(operations, asked, {})
  if listedCount > 0 then pruneDirectory(listedCount * 2) end
  record(results, answers)
end
return answer('done', results, perform(repeatable, asked, answers))
