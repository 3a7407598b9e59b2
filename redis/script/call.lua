-- Runs one call: its spool records, its releases, its appends, and then its other operations. A holder numbers
-- its calls and has one out at a time, so the record of its last call is enough to run each exactly once,
-- however often it is sent.
--
-- KEYS[2] never exists. Declaring it makes a cluster refuse the call while the slot migrates, which it
-- would otherwise notice in mid-script, at the first key that has moved.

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
  run('SET', recordKey(holder), cmsgpack.pack({ call.sequence, ... }), 'PX', RECORD_LIFE_MS)
end

-- Whether an earlier copy of this call may have run without leaving its results.
local function isUnknowable(last)
  if last and last[1] >= call.sequence then return true end
  return call.resentFrom and (ARGV[4] ~= '' or call.spool) and (not last or call.resentFrom ~= anchor.generation)
end

local function answer(status, ...)
  tellRevoked()
  saveAnchor()
  return { status, now, anchor.tick, anchor.generation, anchor.directorySince, anchor.forgottenUntil,
    anchor.departures, ... }
end

local stored, asked = run('GET', recordKey(holder)), cjson.decode(ARGV[2])
local revokedAt, last = -1, nil
if stored then revokedAt, last = cmsgpack.unpack_one(stored) end
if not loadAnchor(last and last[1] or 0) then return answer('wait') end
local results, answers, spooled
if last and last[1] == call.sequence and last[2] then
  results, answers, spooled = last[2], last[3], last[4]
  checkDirectory()
elseif isUnknowable(last) then
  return answer('unknown')
else
  -- The first write, so a Redis that is out of memory refuses here, before anything has changed.
  record()
  checkDirectory()
  spooled = struct.pack('<d', spoolRecords(5)) .. (revokedAt < 0 and '' or string.sub(stored, revokedAt + 1))
  releaseAll(ARGV[3])
  results = appendAll(ARGV[4])
  answers = perform(operations, asked, {})
  if listedCount > 0 then pruneDirectory(listedCount * 2) end
  record(results, answers, spooled)
end
return answer('done', results, perform(repeatable, asked, answers), spooled)
