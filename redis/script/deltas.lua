-- The quick way for a stream's deltas: one read for all of them, and then three commands each.
--
-- A delta that the fence has admitted leaves its ticket, a random number that stands for its producer, at the
-- end of the topic's head. Whatever changes a fence or an epoch writes the head anew, and so removes the ticket.
-- That holds for a script that knows nothing of tickets too. While it is there, the fence need not be asked.

local entryIdFormat = nowText .. '%d'

local function appendAndLeaveTicket(headKey, ticket, flags, text, data)
  local topic, fields = string.sub(headKey, #headPrefix + 1), cjson.decode(string.sub(text, 2))
  local result = append(topic, flags, text, data, fields[4], fields[5], STEP_CONTENT)
  local head = heads[topic]
  -- An early stop may have followed the delta at once.
  if string.byte(result) == 0 and knownFence(head, fields[4]).status == STEP_CONTENT then
    head.ticket, head.ticketPlace = ticket, string.sub(result, 2, 9) .. head.offset
  end
  return result
end

-- Each delta is the first append to its topic in this call.
local function appendDeltas(packedKeys, packed)
  if packed == '' then return '' end
  local headKeys, format = { cmsgpack.unpack(packedKeys) }, string.format
  local storedHeads, results, at = run('MGET', unpack(headKeys)), {}, 1
  for index = 1, #headKeys do
    local headKey, stored = headKeys[index], storedHeads[index]
    local flags, ticket, key, text, data, result
    flags, ticket, key, text, data, at = unpackStruct('<BdI4c0I4c0I4c0', packed, at)
    if stored and unpackStruct('<d', stored, #stored - 7) == ticket then
      local offset, timestamp, _, _, epoch, generation, announcedAt, keptAt = unpackStruct(HEAD_START_LAYOUT, stored)
      local last = offset + (flags % APPEND_FLAG_STREAMED == 0 and 1 or unpackStruct('<I4', data))
      if isRoutine(generation, timestamp, announcedAt, keptAt) and
        run('XADD', key, 'NOMKSTREAM', format(entryIdFormat, last), text, data) then
        run('SETRANGE', headKey, '0', pack('<dd', last, now))
        result = publishEntry(headKey, epoch, offset, last, text, data)
      end
    end
    results[index] = result or appendAndLeaveTicket(headKey, ticket, flags, text, data)
  end
  return table.concat(results)
end
