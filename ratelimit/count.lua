-- Applies one Charge. KEYS[1] is the account's hash, which lives for one window.
-- Replies with: refused (0 or 1), requests, events, the window's end and the time, both in Unix milliseconds.
local account, counter = KEYS[1], ARGV[1]
local requests, events = tonumber(ARGV[2]), tonumber(ARGV[3])
local request_limit, event_limit = tonumber(ARGV[4]), tonumber(ARGV[5])
local unlimited, window, max_counters = tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local ends = tonumber(redis.call('HGET', account, 'end'))
if not ends then
  ends = now + window
  redis.call('HSET', account, 'end', ends)
  redis.call('PEXPIREAT', account, ends - 1) -- a key outlives the millisecond that it is given
end

local used = redis.call('HMGET', account, 'r' .. counter, 'e' .. counter)
if not used[1] and redis.call('HLEN', account) > 2 * max_counters then
  counter = ''
  used = redis.call('HMGET', account, 'r', 'e')
end
local used_requests, used_events = tonumber(used[1]) or 0, tonumber(used[2]) or 0

if request_limit < unlimited and used_requests + requests > request_limit
    or event_limit < unlimited and used_events + math.max(events, requests) > event_limit then
  return {1, used_requests, used_events, ends, now}
end
used_requests, used_events = used_requests + requests, used_events + events
redis.call('HSET', account, 'r' .. counter, used_requests, 'e' .. counter, used_events)
return {0, used_requests, used_events, ends, now}
