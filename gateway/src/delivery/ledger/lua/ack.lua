-- Moves a stored position forward and trims the buffer. KEYS: position, buffer. ARGV: seq, mark.
local stored = redis.call('HMGET', KEYS[1], 'seq', 'base', 'sent')
local seq = tonumber(ARGV[1])
if stored[1] and seq > tonumber(stored[1]) then
  local base, sent = math.max(seq, tonumber(stored[2])), math.max(seq, tonumber(stored[3]))
  redis.call('HSET', KEYS[1], 'seq', ARGV[1], 'mark', ARGV[2], 'base', base, 'sent', sent)
  redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', ARGV[1])
end
