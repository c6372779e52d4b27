-- Writes a subscription's position and adds frames to its buffer, unless a newer one owns them.
-- KEYS: position, buffer.
-- ARGV: owner, its age, ttl, most frames, seq, mark, base, sent, reset, the first frame's seq, frames…
local owner, ttl, seq, mark, first = ARGV[1], ARGV[3], ARGV[5], ARGV[6], tonumber(ARGV[10])
local base, sent = tonumber(ARGV[7]), tonumber(ARGV[8])

-- Ages are turned into times by this server's clock, so the nodes' clocks need not agree.
local time = redis.call('TIME')
local began = time[1] * 1000 + math.floor(time[2] / 1000) - ARGV[2]
local stored = redis.call('HMGET', KEYS[1], 'owner', 'began', 'seq', 'mark', 'base', 'sent')
local intact = stored[1] == owner
local carried = { 0, 0 }
if intact then
  began = stored[2]
  -- An ack over HTTP may have come through another node.
  if tonumber(stored[3]) > tonumber(seq) then
    seq, mark, base = stored[3], stored[4], math.max(base, tonumber(stored[3]))
  end
elseif stored[1] then
  if tonumber(stored[2]) > began then
    return false
  end
  carried = { stored[5], stored[6] }
end

redis.call('HSET', KEYS[1], 'owner', owner, 'began', began, 'seq', seq, 'mark', mark, 'base', base, 'sent', sent)
redis.call('PEXPIRE', KEYS[1], ttl)

local frames = #ARGV - 10
if frames > 0 or redis.call('EXISTS', KEYS[2]) == 1 then
  if ARGV[9] == '1' then
    redis.call('DEL', KEYS[2])
  end
  if frames > 0 then
    redis.call('ZREMRANGEBYSCORE', KEYS[2], first, '+inf')
    for place = 1, frames do
      redis.call('ZADD', KEYS[2], first + place - 1, ARGV[10 + place])
    end
  end
  redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', base)
  redis.call('ZREMRANGEBYRANK', KEYS[2], ARGV[4], -1)
  redis.call('PEXPIRE', KEYS[2], ttl)
end
return { intact and 1 or 0, carried[1], carried[2], seq, mark }
