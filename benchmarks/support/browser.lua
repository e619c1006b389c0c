-- For wrk: a browser's headers, with a new path, cookie and request id in each request.
-- With an argument, each connection waits about so many milliseconds between its requests.

local head = table.concat({
  "GET /products/%d/reviews HTTP/1.1",
  "Host: shop.example",
  "X-Request-ID: %08x%08x%08x%08x",
  "Connection: keep-alive",
  'Sec-CH-UA: "Chromium";v="140", "Not=A?Brand";v="24"',
  "Sec-CH-UA-Mobile: ?0",
  'Sec-CH-UA-Platform: "Linux"',
  "Upgrade-Insecure-Requests: 1",
  "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
  "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
  "Sec-Fetch-Site: same-origin",
  "Sec-Fetch-Mode: navigate",
  "Sec-Fetch-Dest: document",
  "Referer: https://shop.example/products/%d",
  "Accept-Encoding: gzip, deflate, br, zstd",
  "Accept-Language: en-GB,en;q=0.9",
  "Cookie: session=%08x%08x%08x; theme=dark",
  "",
  "",
}, "\r\n")

local function any() return math.random(2 ^ 31 - 1) end

function init(args)
  local pause = tonumber(args[1])
  if pause then
    delay = function() return math.random(1, 2 * pause - 1) end
  end
end

function request()
  return string.format(head, any(), any(), any(), any(), any(), any(), any(), any(), any())
end
