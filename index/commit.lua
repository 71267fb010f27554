-- One commit of one namespace. The layouts of logs, extents, changes and checksums are in log.go,
-- change.go and checksum.go. Scripts do not roll back, so all writes wait until every transaction is decided.
--
-- ARGV, after the fence: the writer's serial with that of its last commit and a random number for the stamp (all in one),
-- the notice's channel and body, how many changes to keep, the flags of redis_commit.go,
-- the place of the first transaction, each plain append's Made (all in one), their guarded keys and logs, and the transactions:
--   a plain append: its run, and then the value of its guard; or
--   '', its sizes, and three arguments for each instruction: a code of txn.go, a key and a value.
-- A run and a receipt's note come after their crc. Other values and extents have their checksums.
-- Each argument and each string that a script makes costs about as much as a write, so plain appends have few.
-- Reply: commit:u64 stamp:u64 shipped:u64, then for each transaction "A" position, "S", "O", or "C" (length:u32 value)*.

local ARGV, writer = ARGV, KEYS[6] -- a local is quicker to reach
local ZERO = string.rep('\0', 8)
local APPLIED, EMPTY_LOG, NO_POSITION = byte('A'), string.rep('\0', 44), 'A' .. string.rep(ZERO, 3)
local CHUNK = 4000 -- unpack stops at 8,000 values
local WRITER_TTL = 86400
local PRIME = 4294967291

local function flagged(flag) return string.find(ARGV[7], flag, 1, true) end

if isVersion1 then return redis.error_reply('STALE the namespace must be upgraded') end

-- A writer sends one commit at a time, so its last reply makes a re-sent commit harmless,
-- and its last serial keeps out one that was given up on.
local serial, answered, nonce = read('>I8I8I8', ARGV[3])
local last = redis.pcall('GET', writer)
local lastSerial = type(last) == 'string' and #last >= 32 and read('>I8', last) or 0
if serial == lastSerial then return sub(last, 9) end
if serial < lastSerial then return redis.error_reply('OVERTAKEN by a later commit') end
if lastSerial < answered or lastSerial == 0 and flagged('r') then
  return redis.error_reply('FORGOTTEN is the last commit of this writer')
end

-- Of a 64-bit number in halves, high * 5 + low is as good as the whole, since 2^32 is PRIME + 5.
local function checksum(crc, a, b, c, d, e, f)
  return (crc + a % PRIME * 16381 + b % PRIME * 12289 + c % PRIME * 10007 + d % PRIME * 7919 + e % PRIME * 5003 + f % PRIME * 3001) % PRIME
end

local current, isDirty, dirty = {}, {}, {} -- '' stands for an absent key
local dirtyCount, extentCount = 0, 0 -- the length operator is a search
local extentWrites = {} -- pairs of a member and '', or of a range's bounds

local function get(key)
  local value = current[key]
  if not value then
    value = call('HGET', values, key) or ''
    current[key] = value
  end
  return value
end

local function getLog(key)
  local state = get(key)
  return state == '' and EMPTY_LOG or state
end

local function set(key, value)
  if current[key] == '' and canBeListed(key) then lastListed = key end
  current[key] = value
  if not isDirty[key] then
    dirtyCount = dirtyCount + 1
    isDirty[key], dirty[dirtyCount] = true, key
  end
end

local function writeExtents(first, second)
  extentWrites[extentCount + 1], extentWrites[extentCount + 2] = first, second
  extentCount = extentCount + 2
end

-- Times use all 64 bits, which a Lua number cannot hold, so they come in halves.
local LOG = '>I8I8I8I4I4I4I4I4'

local function readLog(key, log)
  local state = getLog(key)
  if current[key] == '' and fenced and call('ZRANGEBYLEX', extents, '[' .. sub(key, 2), '(' .. sub(key, 2) .. '\255', 'LIMIT', 0, 1)[1] then
    fail('DAMAGED a log has extents, and no state')
  elseif #state == #EMPTY_LOG then
    local next, start, bytes, high, low, arrivedHigh, arrivedLow, sum = read(LOG, state)
    if current[key] == '' or sum == checksum(1, log, next, start, bytes, high * 5 + low, arrivedHigh * 5 + arrivedLow) then
      return next, start, bytes, high, low, arrivedHigh, arrivedLow
    end
  end
  fail('DAMAGED the state of a log fails its checksum')
end

local function setLog(key, log, next, start, bytes, high, low, arrivedHigh, arrivedLow)
  local sum = checksum(1, log, next, start, bytes, high * 5 + low, arrivedHigh * 5 + arrivedLow)
  set(key, pack(LOG, next, start, bytes, high, low, arrivedHigh, arrivedLow, sum))
end

local function append(key, run)
  local logHigh, logLow = read('>xI4I4', key)
  local log = logHigh * 5 + logLow
  local next, start, bytes, floorHigh, floorLow = readLog(key, log)
  local crc, count, size, high, low, arrivedHigh, arrivedLow = read('>I4I8I8I4I4I4I4', run)
  local outcome = pack('>BI8I8I4I4', APPLIED, next, lamport, floorHigh, floorLow)
  if count > 0 then
    local sum = checksum(crc, log, next + count, lamport, floorHigh * 5 + floorLow, bytes, 0)
    writeExtents(pack('>I4I4I8I8I4I4I8c0I4', logHigh, logLow, next + count, lamport, floorHigh, floorLow, bytes, sub(run, 5), sum), '')
    if high < floorHigh or (high == floorHigh and low < floorLow) then high, low = floorHigh, floorLow end
    setLog(key, log, next + count, start, bytes + size, high, low, arrivedHigh, arrivedLow)
    lamport = lamport + count
  end
  return outcome
end

local function trim(key, bounds)
  local logHigh, logLow = read('>xI4I4', key)
  local log = logHigh * 5 + logLow
  local next, start, bytes, high, low, arrivedHigh, arrivedLow = readLog(key, log)
  local seq, spared = read('>I8I8', bounds)
  seq = math.min(seq, next - spared)
  if seq > start then setLog(key, log, next, seq, bytes, high, low, arrivedHigh, arrivedLow) end
end

local function receipt(outcome, note)
  local first, firstLamport, high, low = read('>xI8I8I4I4', outcome)
  return sub(outcome, 2) .. sub(note, 5) .. pack('>I4', checksum(read('>I4', note), first, firstLamport, high * 5 + low, 0, 0, 0))
end

local horizonValue, horizonTime = '', 0
local function horizon()
  local value = current.h or get('h')
  if value ~= horizonValue then horizonValue, horizonTime = value, #value == 12 and read('>I8', value) or 0 end
  return horizonTime
end

local function guardsHold(from, to)
  for i = from, to, 3 do
    local found = ARGV[i] == '=' and get(ARGV[i + 1]) or sub(getLog(ARGV[i + 1]), 1, 8)
    if found ~= ARGV[i + 2] then return false end
  end
  return true
end

local function sized(value) return pack('>I4c0', #value, value) end

local function findings(from, to)
  local parts = { 'C' }
  for i = from, to, 3 do parts[#parts + 1] = sized(get(ARGV[i + 1])) end
  return table.concat(parts)
end

local function apply(from, to)
  local outcome = NO_POSITION
  for i = from, to, 3 do
    local code, key, value = ARGV[i], ARGV[i + 1], ARGV[i + 2]
    if code == 'A' then outcome = append(key, value)
    elseif code == 'P' or code == 'D' then set(key, value)
    elseif code == 'R' then set(key, receipt(outcome, value))
    elseif code == 'S' then trim(key, value)
    elseif code == 'E' or code == 'X' then writeExtents(key, value)
    end
  end
  return outcome
end

local plainKey, at = 10, tonumber(ARGV[8])
for from = plainKey, at - 1, CHUNK do
  local found = call('HMGET', values, unpack(ARGV, from, math.min(from + CHUNK, at) - 1))
  for i = 1, #found do current[ARGV[from + i - 1]] = found[i] or '' end
end

local outcomes, applied = {}, { [0] = true }
local n, argCount, madeAt = 0, #ARGV, 1
while at <= argCount do
  n = n + 1
  if ARGV[at] ~= '' then
    local made, found = read('>I8', ARGV[9], madeAt), current[ARGV[plainKey]]
    if made > 0 and made < horizon() then
      outcomes[n] = 'O'
    elseif found == ARGV[at + 1] then
      outcomes[n], applied[n] = append(ARGV[plainKey + 1], ARGV[at]), true
    else
      outcomes[n] = 'C' .. sized(found)
    end
    at, plainKey, madeAt = at + 2, plainKey + 2, madeAt + 8
  else
    local after, guards, ops, made = read('>I4I4I4I8', ARGV[at + 1])
    local firstGuard, firstOp = at + 2, at + 2 + 3 * guards
    at = firstOp + 3 * ops
    if not applied[after] then
      outcomes[n] = 'S'
    elseif made > 0 and made < horizon() then
      outcomes[n] = 'O'
    elseif guardsHold(firstGuard, firstOp - 1) then
      outcomes[n], applied[n] = apply(firstOp, at - 1), true
    else
      outcomes[n] = findings(firstGuard, firstOp - 1)
    end
  end
end

local function callInChunks(command, key, args)
  for i = 1, #args, CHUNK do
    call(command, key, unpack(args, i, math.min(i + CHUNK - 1, #args)))
  end
end

-- The change is joined from strings that exist already, since making a string is what Lua is slowest at.
local change, parts = { '' }, 1
local lengths = setmetatable({}, { __index = function(known, size)
  known[size] = pack('>I4', size)
  return known[size]
end })
local function logWrite(kind, key, value)
  change[parts + 1], change[parts + 2], change[parts + 3] = kind, lengths[#key], key
  change[parts + 4], change[parts + 5] = lengths[#value], value
  parts = parts + 5
end

local function writeValues()
  local puts, deletes, lists, unlists = {}, {}, {}, {}
  local count = 0
  for i = 1, dirtyCount do
    local key = dirty[i]
    local value, isListed = current[key], canBeListed(key)
    if value == '' then
      deletes[#deletes + 1] = key
      if isListed then unlists[#unlists + 1] = key end
    else
      puts[count + 1], puts[count + 2], count = key, value, count + 2
      if isListed then lists[#lists + 1], lists[#lists + 2] = '0', key end
    end
  end
  callInChunks('HSET', values, puts)
  callInChunks('HDEL', values, deletes)
  callInChunks('ZADD', listed, lists)
  callInChunks('ZREM', listed, unlists)
end

-- Redis moves a shrunken set to a smaller table one step for each lookup, and keeps the large one meanwhile.
-- Removing a member that is never there is such a lookup, and two for each that went are enough.
local function dropExtents(from, to)
  local left, absent = 2 * call('ZREMRANGEBYLEX', extents, '[' .. from, '(' .. to), {}
  for i = 1, math.min(left, CHUNK) do absent[i] = '' end
  while left > 0 do
    call('ZREM', extents, unpack(absent))
    left = left - #absent
  end
end

local function flushExtents()
  local adds, count = {}, 0
  for i = 1, extentCount, 2 do
    local first, second = extentWrites[i], extentWrites[i + 1]
    if second == '' then
      adds[count + 1], adds[count + 2], count, lastExtent = '0', first, count + 2, first
    else
      callInChunks('ZADD', extents, adds)
      adds, count = {}, 0
      dropExtents(first, second)
    end
  end
  callInChunks('ZADD', extents, adds)
end

local function logChange()
  for i = 1, dirtyCount do logWrite(current[dirty[i]] == '' and 'D' or 'P', dirty[i], current[dirty[i]]) end
  for i = 1, extentCount, 2 do logWrite(extentWrites[i + 1] == '' and 'E' or 'X', extentWrites[i], extentWrites[i + 1]) end
  change[1] = pack('>I8I8', commit, lamport)
  local added = redis.pcall('XADD', changes, digits(commit) .. '-0', 'c', table.concat(change), 's', digits(stamp))
  if type(added) == 'table' then
    local unfit = string.find(added.err, 'WRONGTYPE', 1, true) or string.find(added.err, 'top item', 1, true)
    fail((unfit and 'DAMAGED the change log takes no entry: ' or '') .. added.err)
  end
end

if flagged('f') then evenIfFull() end
-- A commit that is sent again may have been applied by another Redis. If this one takes a place in the journal, that one cannot.
local changed = dirtyCount > 0 or extentCount > 0 or fenced and flagged('r')
local awaited, awaitedStamp, altered = waits()
-- The first write is the only one that can fail.
if changed then
  -- One commit may be sent to two copies of Redis, so its stamp must also depend on what it follows.
  commit, stamp = commit + 1, (3 * stamp + nonce) % 2 ^ 50
  logChange()
end
local reply = pack('>I8I8I8', commit, stamp, shipped) .. table.concat(outcomes)
call('SET', writer, pack('>I8', serial) .. reply, 'EX', WRITER_TTL)
if changed then
  writeValues()
  flushExtents()
  witness = dirty[dirtyCount] or witness
  if not flagged('e') then awaited, awaitedStamp = commit, stamp end
  call('HSET', meta, 'commit', digits(commit), 'stamp', digits(stamp), 'lamport', digits(lamport), 'witness', witness, 'lastListed', lastListed,
    'lastExtent', lastExtent, 'tally', tally(), 'awaited', pack(WAITS, awaited, awaitedStamp, flagged('a') and commit or altered))
  if not fenced then call('XTRIM', changes, 'MAXLEN', ARGV[6]) end
  -- A notice is only a hint, so a user who may not publish still commits.
  redis.pcall('PUBLISH', ARGV[4], pack('>I8', commit) .. ARGV[5])
end
return reply
