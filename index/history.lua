-- The steps of checkpoints and recovery; redis_history.go and redis_recovery.go say what each is for.
-- ARGV[3] names the step, and its arguments follow. With no fence, ARGV[2] may name the holder of a recovery's lease.

local stamps = KEYS[6]
local steps = {}

local function now()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

function steps.standing()
  local me, entries = identity(), size('HLEN', values) + size('ZCARD', extents)
  return { tonumber(history) or 0, (me == server or me == redis.pcall('HGET', meta, 'identity')) and 1 or 0, commit, shipped, lamport, math.max(entries, 0), isVersion1 and 1 or 0, now(),
    token, me, stored[8] or '', tally(), stamp, slots }
end

function steps.unshipped(after, count, room)
  after, room = math.max(tonumber(after), shipped), tonumber(room)
  local reply = { isVersion1 and 1 or 0, after }
  for _, entry in ipairs(redis.pcall('XRANGE', changes, digits(after + 1), '+', 'COUNT', count)) do
    reply[#reply + 1] = entry[2][2]
    room = room - #entry[2][2]
    if room <= 0 then break end
  end
  return reply
end

function steps.values(cursor, count)
  local page = call('HSCAN', values, cursor, 'COUNT', count)
  return { isVersion1 and 1 or 0, head(), page[1], page[2] }
end

function steps.extents(after, count)
  return { isVersion1 and 1 or 0, head(), call('ZRANGEBYLEX', extents, after, '+', 'LIMIT', 0, count) }
end

-- A lease is its holder's name and this Redis's identity, so that it does not outlive a restart.
-- Nor does it outlive a clock that is set back.
function steps.lease(holder, life, doubted)
  local me = identity()
  if me == server and history ~= doubted and tally() == stored[8] then return 0 end
  if stored.err then call('UNLINK', meta) end
  local lease = call('HMGET', meta, 'lease', 'leaseEnds')
  if lease[1] and sub(lease[1], -#me) == me and math.abs((tonumber(lease[2]) or 0) - now() - life / 2) <= life / 2 then return 0 end
  call('HDEL', meta, 'server', 'identity') -- the second keeps a frontend of version 1 out
  call('HSET', meta, 'lease', holder .. me, 'leaseSteps', 0, 'leaseEnds', digits(now() + life))
  return 1
end

local leased = {}

function leased.renew(life)
  call('HSET', meta, 'leaseEnds', digits(now() + life))
end

function leased.release()
  call('HDEL', meta, 'lease', 'leaseEnds', 'leaseSteps')
end

function leased.wipe()
  call('HDEL', meta, 'history', 'token', 'commit', 'lamport', 'shipped', 'awaited', 'stamp', 'slots')
  call('UNLINK', values, listed, extents, changes)
  history, token, commit, lamport, shipped, stamp, slots = '0', '', 0, 0, 0, 0, ''
end

function leased.load()
  for i = 5, #ARGV, 3 do
    local kind, key, value = ARGV[i], ARGV[i + 1], ARGV[i + 2]
    local isListed = canBeListed(key)
    if kind == 'P' then
      call('HSET', values, key, value)
      witness = key
      if isListed and call('ZADD', listed, '0', key) == 1 then lastListed = key end
    elseif kind == 'D' then
      call('HDEL', values, key)
      if isListed then call('ZREM', listed, key) end
    elseif kind == 'E' then
      call('ZADD', extents, '0', key)
      lastExtent = key
    else
      call('ZREMRANGEBYLEX', extents, '[' .. key, '(' .. value)
    end
  end
  call('HSET', meta, 'witness', witness, 'lastListed', lastListed, 'lastExtent', lastExtent)
end

function leased.count(lastCommit, nextLamport)
  commit, lamport = tonumber(lastCommit), tonumber(nextLamport)
  call('HSET', meta, 'commit', lastCommit, 'lamport', nextLamport)
end

function leased.open(number, name, through, key, value)
  if key then
    commit, stamp = commit + 1, 0
    call('HSET', values, key, value)
    if canBeListed(key) then call('ZADD', listed, '0', key) end
    call('XADD', changes, digits(commit) .. '-0', 'c', pack('>I8I8c1I4c0I4c0', commit, lamport, 'P', #key, key, #value, value), 's', 0)
  end
  history, token, shipped = number, name, tonumber(through)
  slots = pack('>I8I8I8I8', 0, 0, shipped == commit and lamport or 0, 0)
  call('HSET', meta, 'history', number, 'token', name, 'server', identity(), 'commit', digits(commit), 'stamp', digits(stamp),
    'shipped', through, 'slots', slots, 'awaited', pack(WAITS, commit, stamp, commit))
  call('UNLINK', stamps)
  if shipped >= commit then call('UNLINK', changes) else call('XTRIM', changes, 'MAXLEN', digits(commit - shipped)) end
  leased.release()
end

local step = ARGV[3]
if not fenced and ARGV[2] ~= '' and redis.pcall('HGET', meta, 'lease') ~= ARGV[2] .. identity() then
  return redis.error_reply('STALE the lease on the recovery was lost')
end
if steps[step] then return steps[step](ARGV[4], ARGV[5], ARGV[6]) end
local builds = step == 'load' or step == 'count' or step == 'open'
if builds and stored[8] and tally() ~= stored[8] then
  return redis.error_reply('STALE a key was lost during the recovery')
end
evenIfFull()
-- A Redis that has gone back unnoticed may have the lease, and lack some of what was loaded.
if builds or step == 'wipe' then
  if call('HGET', meta, 'leaseSteps') ~= ARGV[4] then return redis.error_reply('STALE a step of the recovery was lost') end
  call('HSET', meta, 'leaseSteps', ARGV[4] + 1)
end
leased[step](ARGV[5], ARGV[6], ARGV[7], ARGV[8], ARGV[9])
if builds or step == 'wipe' then call('HSET', meta, 'tally', tally()) end
return 1
