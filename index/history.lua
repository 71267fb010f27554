-- The steps of journaling and recovery; redis_history.go says what each is for.
-- ARGV[3] names the step, and its arguments follow.

local steps = {}

function steps.standing()
  local shipped, entries = call('HGET', meta, 'shipped'), call('HLEN', values) + call('ZCARD', extents)
  return { tonumber(stored[3]) or 0, identity() == stored[4] and 1 or 0, commit, tonumber(shipped) or 0, lamport, entries }
end

function steps.unshipped(after, count, size)
  after, size = math.max(tonumber(after), tonumber(call('HGET', meta, 'shipped')) or 0), tonumber(size)
  local reply = { after }
  for _, entry in ipairs(call('XRANGE', changes, digits(after + 1), '+', 'COUNT', count)) do
    reply[#reply + 1] = entry[2][2]
    size = size - #entry[2][2]
    if size <= 0 then break end
  end
  return reply
end

local function markShipped(through)
  call('XTRIM', changes, 'MINID', digits(through + 1))
  call('HSET', meta, 'shipped', digits(through))
end

function steps.shipped(through)
  through = tonumber(through)
  if through > (tonumber(call('HGET', meta, 'shipped')) or 0) then markShipped(through) end
  return 1
end

function steps.values(cursor, count)
  return call('HSCAN', values, cursor, 'COUNT', count)
end

function steps.extents(after, count)
  return call('ZRANGEBYLEX', extents, after, '+', 'LIMIT', 0, count)
end

local function now()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- A lease is its holder's name and this Redis's identity, so that it does not outlive a restart.
function steps.lease(holder, life, doubted)
  local me = identity()
  if me == stored[4] and stored[3] ~= doubted then return 0 end
  local lease = call('HMGET', meta, 'lease', 'leaseEnds')
  if lease[1] and sub(lease[1], -#me) == me and tonumber(lease[2]) > now() then return 0 end
  call('HSET', meta, 'lease', holder .. me, 'leaseEnds', digits(now() + life), 'identity', '')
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
  call('HDEL', meta, 'history', 'commit', 'lamport', 'shipped')
  call('UNLINK', values, listed, extents, changes)
end

function leased.load()
  for i = 5, #ARGV, 3 do
    local kind, key, value = ARGV[i], ARGV[i + 1], ARGV[i + 2]
    local isListed = canBeListed(key)
    if kind == 'P' then
      call('HSET', values, key, value)
      if isListed then call('ZADD', listed, '0', key) end
    elseif kind == 'D' then
      call('HDEL', values, key)
      if isListed then call('ZREM', listed, key) end
    elseif kind == 'E' then
      call('ZADD', extents, '0', key)
    else
      call('ZREMRANGEBYLEX', extents, '[' .. key, '(' .. value)
    end
  end
end

function leased.count(lastCommit, nextLamport)
  call('HSET', meta, 'commit', lastCommit, 'lamport', nextLamport)
end

function leased.open(history, shipped, key, value)
  if key then
    call('HSET', values, key, value)
    if canBeListed(key) then call('ZADD', listed, '0', key) end
    call('XADD', changes, digits(commit + 1) .. '-0', 'c', pack('>I8I8c1I4c0I4c0', commit + 1, lamport, 'P', #key, key, #value, value))
    call('HSET', meta, 'commit', digits(commit + 1))
  end
  call('HSET', meta, 'history', history, 'identity', identity())
  markShipped(tonumber(shipped))
  leased.release()
end

local step = ARGV[3]
if steps[step] then return steps[step](ARGV[4], ARGV[5], ARGV[6]) end
if call('HGET', meta, 'lease') ~= ARGV[4] .. identity() then
  return redis.error_reply('STALE the lease on the recovery was lost')
end
leased[step](ARGV[5], ARGV[6], ARGV[7], ARGV[8])
return 1
