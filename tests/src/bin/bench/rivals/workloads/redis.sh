#!/bin/sh
# Loads $1 files of orders into Redis, then reads orders at random.
set -e
redis-server --port 0 --unixsocket /tmp/redis --save '' --logfile /dev/null --daemonize yes
until [ -S /tmp/redis ]; do sleep 0.05; done
printf '%s\n' /data/commands/* | head -n "$1" | xargs cat | redis-cli -s /tmp/redis --pipe
redis-cli -s /tmp/redis eval '
    local orders, seed, sum = redis.call("dbsize"), 1, 0
    for _ = 1, 150000 do
        seed = seed * 48271 % 2147483647
        local order = redis.call("get", string.format("order:%d", seed % orders))
        sum = sum + #order + order:byte(100)
    end
    return sum' 0
