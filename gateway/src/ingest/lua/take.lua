#!lua flags=allow-oom
-- Returns the group's oldest unacked entries, up to 500 or about 4 MiB: first those that any
-- consumer has read, then new ones. KEYS: the stream. ARGV: the group, the consumer.
local taken, bytes = {}, 0

local function has_room()
  return #taken < 500 and bytes < 4194304
end

local function keep(entries)
  for _, entry in ipairs(entries) do
    taken[#taken + 1] = entry
    for _, text in ipairs(entry[2]) do
      bytes = bytes + #text
    end
  end
end

local cursor = '0-0'
repeat
  local claimed = redis.call('XAUTOCLAIM', KEYS[1], ARGV[1], ARGV[2], 0, cursor, 'COUNT', 2)
  cursor = claimed[1]
  keep(claimed[2])
until cursor == '0-0' or not has_room()

while has_room() do
  local read = redis.call('XREADGROUP', 'GROUP', ARGV[1], ARGV[2], 'COUNT', 2, 'STREAMS', KEYS[1], '>')
  if not read then
    break
  end
  keep(read[1][2])
end
return taken
