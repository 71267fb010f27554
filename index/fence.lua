-- The start of every script. KEYS are one namespace's; ARGV[1] and ARGV[2] are the caller's Fence.

local meta, values, listed, extents, changes = unpack(KEYS)
local call, pack, read, sub, byte = redis.call, struct.pack, struct.unpack, string.sub, string.byte

-- Before 7.0, Redis takes only text for an error, and wraps it in its own. Clients know the wrapped form by the dash.
local function fail(text) error(redis.REDIS_VERSION and redis.error_reply(text) or '-' .. text, 0) end

-- The replication id changes whenever Redis restarts or is promoted, which is when it may have gone back. Where a
-- script may not ask for it, the address of a Lua table nearly always tells one process from another. A "?" marks that guess.
local function identity()
  local info = redis.pcall('INFO', 'replication')
  if type(info) ~= 'string' then info = '' end
  if string.find(info, 'role:slave', 1, true) then fail("READONLY You can't write against a read only replica") end
  return string.match(info, 'master_replid:(%x+)') or '?' .. tostring(string)
end

local function digits(number) return string.format('%.0f', number) end

local function canBeListed(key)
  local first = byte(key)
  return first >= 65 and first <= 90
end

-- A full Redis refuses a script only at its first write, and only if that one could take memory.
local function evenIfFull() redis.pcall('HDEL', meta, '') end

-- A key of another type counts as absent here, and as -1 in the tally.
local stored = redis.pcall('HMGET', meta, 'commit', 'lamport', 'shipped', 'awaited', 'history', 'token', 'server', 'tally',
  'witness', 'lastListed', 'lastExtent', 'stamp', 'slots')
local commit, lamport, shipped = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0, tonumber(stored[3]) or 0
local history, token, server = stored[5] or '0', stored[6] or '', stored[7]
local witness, lastListed, lastExtent = stored[9] or '', stored[10] or '', stored[11] or ''
local stamp, slots = tonumber(stored[12]) or 0, stored[13] or '' -- slots.lua has the layout
local isVersion1 = stored[1] and not stored[6] and not stored[8]

-- These are the last commit that was not express, its stamp, and the last that did more to a stream than append.
local WAITS = '>I8I8I8'
local function waits()
  if stored[4] and #stored[4] == 24 then return read(WAITS, stored[4]) end
  return commit, stamp, commit
end

-- What an answer needs to know to wait for the journal. See Head.
local function head()
  local awaited, awaitedStamp, altered = waits()
  return { commit, stamp, shipped, awaited, awaitedStamp, altered, #slots >= 24 and read('>I8', slots, 17) or 0 }
end

local function size(command, key) return tonumber(redis.pcall(command, key)) or -1 end

local function found(key, member) return #redis.pcall('ZRANGEBYLEX', key, '[' .. member, '[' .. member) end

-- Each script that writes stores the tally, so it differs after anything else has removed or added a key or member.
-- An older copy of a key may be as large, so the tally also has what each was given last: the checksum of
-- the witness, which is the value written last, and whether the newest member of each set is there.
local function tally()
  local last = redis.pcall('HGET', values, witness)
  return string.format('history %s%s, commit %.0f, Lamport %.0f, shipped %.0f, stamp %.0f, slots %.8s; %d values, %d listed, %d extents, last checksum %.0f, newest %d and %d',
    history, token, commit, lamport, shipped, stamp, redis.sha1hex(slots), size('HLEN', values), size('ZCARD', listed), size('ZCARD', extents),
    type(last) == 'string' and #last > 4 and read('>I4', last, #last - 3) or 0, found(listed, lastListed), found(extents, lastExtent))
end

local fenced = ARGV[1] ~= '0'
local seen, seenShipped = 0, 0
if fenced then seen, seenShipped = read('>I8I8', ARGV[2]) end
if fenced and (ARGV[1] ~= history .. token or identity() ~= server or commit < seen or shipped < seenShipped or tally() ~= stored[8]) then
  return redis.error_reply('STALE the namespace must be compared with the bucket')
end

