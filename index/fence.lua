-- The start of every script. KEYS are one namespace's; ARGV[1] and ARGV[2] are the caller's Fence.

local meta, values, listed, extents, changes, writer = unpack(KEYS)
local call, pack, read, sub, byte = redis.call, struct.pack, struct.unpack, string.sub, string.byte

-- The replication id changes whenever Redis restarts or is promoted, which is when it may have gone back.
local function identity()
  local info = call('INFO', 'replication')
  if not string.find(info, 'role:master', 1, true) then error(redis.error_reply('READONLY this is a replica')) end
  return string.match(info, 'master_replid:(%x+)')
end

local function digits(number) return string.format('%.0f', number) end

local function canBeListed(key)
  local first = byte(key)
  return first >= 65 and first <= 90
end

local stored = call('HMGET', meta, 'commit', 'lamport', 'history', 'identity')
local commit, lamport = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
local fenced = ARGV[1] ~= '0'
if fenced and (identity() ~= stored[4] or ARGV[1] ~= stored[3] or commit < tonumber(ARGV[2])) then
  return redis.error_reply('STALE the namespace must be compared with the bucket')
end

