#!lua flags=allow-oom
-- Removes the entries that every consumer group has acked. KEYS: the stream.
local stream = KEYS[1]
if redis.call('XLEN', stream) == 0 then
  return 0
end

-- Ids are two decimal numbers that may not fit Lua's floats.
local function sortable(id)
  local time, count = string.match(id, '(%d+)-(%d+)')
  return string.rep('0', 20 - #time) .. time .. string.rep('0', 20 - #count) .. count
end

local groups = redis.call('XINFO', 'GROUPS', stream)
local keep
for _, fields in ipairs(groups) do
  local group = {}
  for i = 1, #fields, 2 do
    group[fields[i]] = fields[i + 1]
  end
  local needed
  if group.pending > 0 then
    needed = redis.call('XPENDING', stream, group.name)[2]
  else
    local unread = redis.call('XRANGE', stream, '(' .. group['last-delivered-id'], '+', 'COUNT', 1)[1]
    needed = unread and unread[1]
  end
  if needed and (not keep or sortable(needed) < sortable(keep)) then
    keep = needed
  end
end

if keep then
  return redis.call('XTRIM', stream, 'MINID', keep)
end
return #groups > 0 and redis.call('XTRIM', stream, 'MAXLEN', 0) or 0
