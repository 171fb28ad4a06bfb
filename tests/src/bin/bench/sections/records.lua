-- Keeps orders by key, updates them with a skew towards the recent ones, and totals them.
local COUNT = 190000
local orders, seed = {}, 1
for id = 1, COUNT do
  orders["order-" .. id] = {
    id = id,
    cents = id * 7919 % 100000,
    note = string.format("deliver to %d Harbour Street, floor %d, after %02d:00", id % 977, id % 7, id % 24) .. id,
    items = { id % 1009, id % 1013, id % 1019 },
  }
end
for _ = 1, 100000 do
  seed = seed * 48271 % 2147483647
  local order = orders["order-" .. COUNT - math.floor((seed / 2147483647) ^ 3 * COUNT)]
  order.cents = order.cents + #order.note
end
local total = 0
for id = 1, COUNT do
  total = total + orders["order-" .. id].cents
end
print(total)
os.exit(true, false)
