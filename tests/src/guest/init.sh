#!/bin/busybox sh
# shellcheck shell=sh
# A test guest's init. An error ends it, and the host sees the kernel panic.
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
exec sh /shell.sh
