-- One frontend's turn at a namespace's slots; redis_slots.go describes the arguments and the reply. Times are in microseconds.
--
--   slots = done:u64 stamp:u64 lamport:u64 cutAt:u64 open*
--   open  = last:u64 stamp:u64 lamport:u64 doneBefore:u64 shippedBefore:u64 lateAt:u64 written:u8
--
-- The slots up to the number done are in the bucket, and the last of them ends with the commit "shipped".
-- The open ones follow it. Each has the stamp and Lamport number of its last commit.

local stamps = KEYS[6]
local oldest, wanted, spacing, interval, patience = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9])
local HEAD, OPEN, HEAD_SIZE, OPEN_SIZE = '>I8I8I8I8', '>I8I8I8I8I8I8B', 32, 49
local MAX_OPEN, MAX_COMMITS, MAX_BYTES = 16, 512, 8 * 1024 * 1024
local BYTES_PER_MICROSECOND = 8
local KEPT_STAMPS, MINUTE_MS, DAY_MS = 1024, 60000, 86400000

local time = call('TIME')
local now = time[1] * 1000000 + time[2]
local done, doneStamp, doneLamport, cutAt = read(HEAD, slots)
local open = {}
for at = HEAD_SIZE + 1, #slots, OPEN_SIZE do
  local s = {}
  s.last, s.stamp, s.lamport, s.doneBefore, s.shippedBefore, s.lateAt, s.written = read(OPEN, slots, at)
  open[#open + 1] = s
end

-- A report may be of a slot that another Redis gave out under the same number.
for i = 10, #ARGV do
  local number, last, lastStamp, written = read('>I8I8I8B', ARGV[i])
  local s = open[number - done]
  if s and s.last == last and s.stamp == lastStamp then
    if written == 1 then s.written = 1 else s.lateAt = 0 end
  end
end

local shippedEarlier = shipped
while open[1] and open[1].written == 1 do
  local s = table.remove(open, 1)
  done, shipped, doneStamp, doneLamport = done + 1, s.last, s.stamp, s.lamport
end

local function before(i)
  if i == 1 then return shipped, doneStamp end
  return open[i - 1].last, open[i - 1].stamp
end

local function logged(from, to)
  local entries = redis.pcall('XRANGE', changes, digits(from), digits(to), 'COUNT', MAX_COMMITS)
  local contents, found, bytes = {}, {}, 0
  for i, entry in ipairs(entries) do
    local content, its = entry[2][2], tonumber(entry[2][4])
    if bytes >= MAX_BYTES or entry[1] ~= digits(from + i - 1) .. '-0' or not its or #content < 16 then break end
    contents[i], found[i], bytes = content, its, bytes + #content
  end
  if #contents == 0 then fail('DAMAGED its change log lacks commit ' .. digits(from)) end
  return contents, found, bytes
end

local function give(i, contents, bytes)
  local s, after, previousStamp = open[i], before(i)
  s.lateAt = now + patience + math.floor(bytes / BYTES_PER_MICROSECOND)
  return { done + i, after + 1, s.last, previousStamp, s.stamp, s.doneBefore, s.shippedBefore, contents }
end

-- Neither wait outlasts a clock that is set back.
local function untilLate(s) return s.lateAt - now > 60 * 1000000 and 0 or math.max(s.lateAt - now, 0) end
local function untilDue()
  -- Writers that were answered together come back together. An even spacing could have them just miss a slot each time.
  local pause = open[1] and math.max(math.floor(spacing * (0.7 + open[#open].stamp % 601 / 1000)), interval) or interval
  return now < cutAt and 0 or math.max(cutAt + pause - now, 0)
end

local given, newStamps = {}, nil
for i, s in ipairs(open) do
  if wanted > 0 and not given[1] and s.written == 0 and untilLate(s) == 0 then
    local contents, _, bytes = logged(before(i) + 1, s.last)
    given = give(i, contents, bytes)
  end
end
local assigned = before(#open + 1)
if not given[1] and assigned < math.min(wanted, commit) and #open < MAX_OPEN and untilDue() == 0 then
  local contents, found, bytes = logged(assigned + 1, commit)
  assigned = assigned + #contents
  open[#open + 1] = {
    last = assigned, stamp = found[#found], lamport = read('>I8', contents[#contents], 9), doneBefore = done, shippedBefore = shipped, written = 0,
  }
  -- After a slot that is full, waiting would save no PUT.
  given, cutAt = give(#open, contents, bytes), assigned < commit and 0 or now
  for i = 1, #found do found[i] = pack('>I8', found[i]) end
  newStamps = table.concat(found)
end

local parts, late = { pack(HEAD, done, doneStamp, doneLamport, cutAt) }, -1
for i, s in ipairs(open) do
  parts[i + 1] = pack(OPEN, s.last, s.stamp, s.lamport, s.doneBefore, s.shippedBefore, s.lateAt, s.written)
  if s.written == 0 and (late < 0 or untilLate(s) < late) then late = untilLate(s) end
end
if table.concat(parts) ~= slots then
  slots = table.concat(parts)
  evenIfFull()
  call('HSET', meta, 'slots', slots, 'shipped', digits(shipped), 'tally', tally())
end

local refusal = ''
local function try(...)
  local result = redis.pcall(...)
  if type(result) == 'table' and result.err then refusal = result.err end
end
if newStamps then
  if type(redis.pcall('XADD', stamps, digits(assigned) .. '-0', 's', newStamps)) == 'table' then
    call('UNLINK', stamps)
    call('XADD', stamps, digits(assigned) .. '-0', 's', newStamps)
  end
  try('XTRIM', stamps, 'MAXLEN', '~', KEPT_STAMPS)
end
if shipped > shippedEarlier then
  -- The change log has one entry for each commit, so a length does for MINID, which Redis 6.0 lacks.
  if shipped >= commit then call('UNLINK', changes) else try('XTRIM', changes, 'MAXLEN', digits(commit - shipped)) end
  redis.pcall('PUBLISH', ARGV[3], pack('>I8', 0) .. ARGV[4])
end
if newStamps or shipped > shippedEarlier then
  redis.pcall('PEXPIREAT', stamps, digits(math.floor(now / 1000) + (open[1] and DAY_MS or MINUTE_MS)))
end

local journaled = {}
if oldest > 0 and oldest <= shipped then
  for _, entry in ipairs(redis.pcall('XRANGE', stamps, digits(oldest), digits(shipped))) do
    journaled[#journaled + 1] = { tonumber(string.match(entry[1], '%d+')), entry[2][2] }
  end
end
return { shipped, assigned, #open < MAX_OPEN and untilDue() or -1, late, refusal, journaled, given }
