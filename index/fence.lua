-- The start of every script. KEYS are one namespace's; ARGV[1] and ARGV[2] are the caller's Fence.

local meta, values, listed, extents, changes, writer = unpack(KEYS)
local call, pack, read, sub, byte = redis.call, struct.pack, struct.unpack, string.sub, string.byte

-- Before 7.0, Redis takes only text for an error, and wraps it in its own. Clients know the wrapped form by the dash.
local function fail(text) error(redis.REDIS_VERSION and redis.error_reply(text) or '-' .. text, 0) end

-- The replication id changes whenever Redis restarts or is promoted, which is when it may have gone back.
local function identity()
  local info = call('INFO', 'replication')
  if not string.find(info, 'role:master', 1, true) then fail("READONLY You can't write against a read only replica") end
  return string.match(info, 'master_replid:(%x+)')
end

local function digits(number) return string.format('%.0f', number) end

local function canBeListed(key)
  local first = byte(key)
  return first >= 65 and first <= 90
end

-- A full Redis refuses a script only at its first write, and only if that one could take memory.
local function evenIfFull() redis.pcall('HDEL', meta, '') end

-- A key of another type counts as absent here, and as -1 in the tally.
local stored = redis.pcall('HMGET', meta, 'commit', 'lamport', 'shipped', 'awaited', 'history', 'token', 'server', 'tally', 'witness', 'lastListed', 'lastExtent')
local commit, lamport, shipped = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0, tonumber(stored[3]) or 0
local awaited, history, token, server = tonumber(stored[4]) or commit, stored[5] or '0', stored[6] or '', stored[7]
local witness, lastListed, lastExtent = stored[9] or '', stored[10] or '', stored[11] or ''
local isVersion1 = stored[1] and not stored[6] and not stored[8]

local function size(command, key) return tonumber(redis.pcall(command, key)) or -1 end

local function found(key, member) return #redis.pcall('ZRANGEBYLEX', key, '[' .. member, '[' .. member) end

-- Each script that writes stores the tally, so it differs after anything else has removed or added a key or member.
-- An older copy of a key may be as large, so the tally also has what each was given last: the checksum of
-- the witness, which is the value written last, and whether the newest member of each set is there.
local function tally()
  local last = redis.pcall('HGET', values, witness)
  return string.format('history %s%s, commit %.0f, Lamport %.0f, shipped %.0f; %d values, %d listed, %d extents, last checksum %.0f, newest %d and %d',
    history, token, commit, lamport, shipped, size('HLEN', values), size('ZCARD', listed), size('ZCARD', extents),
    type(last) == 'string' and #last > 4 and read('>I4', last, #last - 3) or 0, found(listed, lastListed), found(extents, lastExtent))
end

local fenced = ARGV[1] ~= '0'
if fenced and (ARGV[1] ~= history .. token or identity() ~= server or commit < tonumber(ARGV[2]) or tally() ~= stored[8]) then
  return redis.error_reply('STALE the namespace must be compared with the bucket')
end

