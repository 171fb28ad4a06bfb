-- Keeps arg[1] files of orders as objects, and serves requests that mostly ask for recent
-- ones. The collector scans the whole heap after each round of requests.
local orders, count = {}, 0
for part = 0, arg[1] - 1 do
  for line in io.lines(string.format("/data/orders/%03d", part)) do
    count = count + 1
    orders[count] = { body = line, views = 0 }
  end
end

local seed, sum = 1, 0
for _ = 1, 2 do
  for _ = 1, 40000 do
    seed = seed * 48271 % 2147483647
    local order = orders[count - math.floor((seed / 2147483647) ^ 3 * count)]
    order.views = order.views + 1
    local reply = { status = 200, body = order.body:sub(1, 100) }
    sum = sum + order.views + reply.body:byte(-1)
  end
  collectgarbage()
end
print(count, sum)
os.exit(true, false)
