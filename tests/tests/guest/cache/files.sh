# shellcheck shell=sh
# Rewrites files in /mnt, and reads them back from the device, until /tmp/enough exists.
set -e
cd /mnt
round=0
until [ -e /tmp/enough ]; do
    round=$((round + 1))
    name=$((round % 6))
    [ $((round % 2)) = 0 ] || rm -f $name
    seq $((round * 1000000)) $((round * 1000000 + 30000)) >/tmp/file
    dd if=/tmp/file of=$name conv=notrunc,fsync bs=64k status=none
    truncate -s "$(wc -c </tmp/file)" $name
    md5sum </tmp/file | sed "s/-/$name/" >/tmp/sum.$name
    fstrim .
    for _ in 1 2 3; do
        echo 3 >/proc/sys/vm/drop_caches
        cat /tmp/sum.* | md5sum -cs
    done
    echo $round >/tmp/files.rounds
done
