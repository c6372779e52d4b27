-- Returns the buffered frames that follow a seq, up to a count or about 256 KiB.
-- KEYS: position, buffer. ARGV: the seq, the count.
local frames, bytes = {}, 0
while #frames < tonumber(ARGV[2]) and bytes < 262144 do
  local seq = ARGV[1] + #frames + 1
  local frame = redis.call('ZRANGE', KEYS[2], seq, seq, 'BYSCORE')[1]
  if not frame then
    break
  end
  frames[#frames + 1], bytes = frame, bytes + #frame
end
return frames
