#!/bin/busybox sh
# shellcheck shell=sh
# A test guest's init. It runs the commands that arrive on the second serial
# port, one a line; shell.rs is the other end. An error before that ends init,
# and the host sees the kernel panic.
set -e
/bin/busybox mkdir -p /dev /proc /sys /tmp /usr/bin
/bin/busybox --install -s /usr/bin
/bin/busybox ln -s busybox /bin/sh
export PATH=/bin:/usr/bin HOME=/tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
while read -r module; do
    insmod "$module"
done </modules/load
echo -1000 >/proc/self/oom_score_adj

exec <>/dev/ttyS1 >&0 2>&0
stty raw -echo 115200
set +e
echo '@@pagepress-done 0'
while read -r line; do
    (
        echo 0 >/proc/self/oom_score_adj
        exec /bin/sh -ec "$(printf %b "$line")" </dev/null
    )
    echo "@@pagepress-done $?"
done
