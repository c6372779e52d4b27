-- Returns a stored position, with the age of the subscription that wrote it. KEYS: position, buffer.
local stored = redis.call('HMGET', KEYS[1], 'owner', 'began', 'seq', 'mark', 'base', 'sent')
if not stored[1] then
  return false
end
local time = redis.call('TIME')
stored[2] = math.max(0, time[1] * 1000 + math.floor(time[2] / 1000) - stored[2])
return stored
