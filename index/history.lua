-- The steps of journaling and recovery; redis_history.go says what each is for.
-- ARGV[3] names the step, and its arguments follow.

local steps = {}

local function now()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

function steps.standing()
  local me, entries = identity(), size('HLEN', values) + size('ZCARD', extents)
  return { tonumber(history) or 0, (me == server or me == redis.pcall('HGET', meta, 'identity')) and 1 or 0, commit, shipped, lamport, math.max(entries, 0), isVersion1 and 1 or 0, now(),
    token, me, stored[8] or '', tally() }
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

-- The change log has one entry for each commit, so a length does for MINID, which Redis 6.0 lacks.
local function markShipped(through)
  shipped = through
  if through >= commit then call('UNLINK', changes) else call('XTRIM', changes, 'MAXLEN', digits(commit - through)) end
  call('HSET', meta, 'shipped', digits(through), 'tally', tally())
end

function steps.shipped(through)
  through = tonumber(through)
  if through > shipped then markShipped(through) end
  return 1
end

function steps.values(cursor, count)
  local page = call('HSCAN', values, cursor, 'COUNT', count)
  return { isVersion1 and 1 or 0, page[1], page[2] }
end

function steps.extents(after, count)
  return { isVersion1 and 1 or 0, call('ZRANGEBYLEX', extents, after, '+', 'LIMIT', 0, count) }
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
  call('HSET', meta, 'lease', holder .. me, 'leaseEnds', digits(now() + life))
  return 1
end

local leased = {}

function leased.renew(life)
  call('HSET', meta, 'leaseEnds', digits(now() + life))
end

function leased.release()
  call('HDEL', meta, 'lease', 'leaseEnds')
end

function leased.wipe()
  call('HDEL', meta, 'history', 'token', 'commit', 'lamport', 'shipped', 'awaited')
  call('UNLINK', values, listed, extents, changes)
  history, token, commit, lamport, shipped = '0', '', 0, 0, 0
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
    commit = commit + 1
    call('HSET', values, key, value)
    if canBeListed(key) then call('ZADD', listed, '0', key) end
    call('XADD', changes, digits(commit) .. '-0', 'c', pack('>I8I8c1I4c0I4c0', commit, lamport, 'P', #key, key, #value, value))
  end
  history, token = number, name
  call('HSET', meta, 'history', number, 'token', name, 'server', identity(), 'commit', digits(commit), 'awaited', digits(commit))
  markShipped(tonumber(through))
  leased.release()
end

local step = ARGV[3]
if steps[step] then return steps[step](ARGV[4], ARGV[5], ARGV[6]) end
if redis.pcall('HGET', meta, 'lease') ~= ARGV[4] .. identity() then
  return redis.error_reply('STALE the lease on the recovery was lost')
end
local builds = step == 'load' or step == 'count' or step == 'open'
if builds and stored[8] and tally() ~= stored[8] then
  return redis.error_reply('STALE a key was lost during the recovery')
end
evenIfFull()
leased[step](ARGV[5], ARGV[6], ARGV[7], ARGV[8], ARGV[9])
if builds or step == 'wipe' then call('HSET', meta, 'tally', tally()) end
return 1
