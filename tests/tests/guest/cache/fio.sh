# shellcheck shell=sh
# fio.sh DEVICE: writes it anew beside a reader, and verifies it four times, until /tmp/enough exists.
# Each round has a pattern of its own, so that an old copy is found too.
set -e
round=0
until [ -e /tmp/enough ]; do
    for size in 4k 64k 6k; do
        round=$((round + 1))
        /bin/fio --filename="$1" --size=6m --direct=1 --ioengine=libaio --iodepth=8 --thread --bs=$size --minimal \
            --verify=pattern --verify_pattern="$(printf 0x%08x $round)%o" --verify_fatal=1 --verify_state_save=0 \
            --name=writer --rw=randwrite --do_verify=0 \
            --name=racer --rw=randread --verify=0 --bs=32k --loops=4 \
            --name=checker --stonewall --rw=read --loops=4 >/tmp/fio.out
        echo $round >/tmp/fio.rounds
    done
done
