-- wrk's requests for soak.py. Sizes and paths keep changing, so that a cache with no bound would show.
-- Of each hundred, one has a bad header, one closes its connection, five have a body and ten have no size.

local count
local body = string.rep("x", 2000)

function init(args)
  count = tonumber(args[1])
  math.randomseed(count)
end

function request()
  count = count + 1
  local place = count % 100
  local headers = { ["Job-Size"] = string.format("%.3fus", 50 * math.random()) }
  if place == 0 then
    headers["Job-Size"] = "bad-" .. count
  elseif place == 1 then
    headers["Connection"] = "close"
  elseif place < 7 then
    return wrk.format("POST", "/", headers, body)
  elseif place < 17 then
    local name = tostring(count):gsub("%d", function(digit) return string.char(107 + digit) end)
    return wrk.format("GET", "/" .. name, { ["Job-Work"] = headers["Job-Size"] })
  end
  return wrk.format("GET", "/?n=" .. count, headers)
end
