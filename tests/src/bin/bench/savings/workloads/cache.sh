#!/bin/sh
# Loads 280 MiB of orders into Redis. Then asks for some, and prints a line for each 500.
# Their mean age is $1, as a share of all orders. Older ones than the first wrap around.
set -e
redis-server --port 0 --unixsocket /tmp/redis --save '' --logfile /dev/null --daemonize yes
until [ -S /tmp/redis ]; do sleep 0.05; done
printf '%s\n' /data/commands/* | head -n 70 | xargs cat | redis-cli -s /tmp/redis --pipe >/dev/null
exec stdbuf -oL redis-cli -s /tmp/redis -r -1 eval '
    local orders, sum = redis.call("dbsize"), 0
    math.randomseed(redis.call("incr", "batches"))
    for _ = 1, 500 do
        local age = math.floor(-math.log(1 - math.random() * 0.999999) * ARGV[1] * orders) % (orders - 1)
        sum = sum + #redis.call("get", string.format("order:%d", orders - 2 - age))
    end
    return sum' 0 "$1"
