# shellcheck shell=bash
# Makes whole systems with systemd for test guests, from the host's own package
# sources. Without root, that takes a subordinate id range and the uidmap package,
# whose programs are setuid and so cannot be unpacked into the cache. Needs deps.sh.

SHELL_LOOP=$(realpath tests/src/guest/shell.sh)

# need_system NAME [PACKAGE...]
need_system() {
    local home=$PAGEPRESS_CACHE/systems/$1
    if [[ ! -e $home ]]; then
        if ! as_root true; then
            echo "Without root, making a guest's system needs user namespaces, the uidmap package," \
                "and a range for $(id -un) in /etc/subuid and /etc/subgid" >&2
            exit 1
        fi
        need mmdebstrap mmdebstrap
        need mke2fs e2fsprogs
        in_cache make_system "$@"
    fi
    need_vmlinux "$home"
}

# as_root COMMAND...: runs it as root, of a user namespace if need be.
as_root() {
    if [[ $EUID = 0 ]]; then "$@"; else unshare --map-root-user --map-auto "$@"; fi
}

make_system() {
    local home=$PAGEPRESS_CACHE/systems/$1 suite sources=() file
    shift
    suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    for file in /etc/apt/sources.list /etc/apt/sources.list.d/*.{list,sources}; do
        [[ ! -s $file ]] || sources+=("$file")
    done
    apt-config dump | grep -E '^Acquire::(Check-|https?::)' >apt.conf || true
    # Only root can clear away the files of the system's other users.
    trap 'as_root rm -rf --one-file-system "$PAGEPRESS_CACHE/scratch/root"' EXIT
    as_root mmdebstrap --quiet --mode=unshare --variant=apt --aptopt=apt.conf \
        --include="systemd-sysv udev dbus procps curl linux-image-$(guest_flavour) $*" \
        "$suite" root "${sources[@]}"

    mkdir -p system extra/etc/systemd/system/multi-user.target.wants
    install -m 755 "$SHELL_LOOP" extra/shell.sh
    echo test >extra/etc/hostname
    printf '%s\n' '[Unit]' 'After=multi-user.target' '[Service]' 'ExecStart=/shell.sh' 'User=root' \
        'WorkingDirectory=/root' 'KillSignal=SIGKILL' >extra/etc/systemd/system/shell.service
    ln -s ../shell.service extra/etc/systemd/system/multi-user.target.wants
    as_root sh -ec '
        cp -R extra/. root
        cp root/boot/vmlinuz-* system/vmlinuz
        cp root/boot/initrd.img-* system/initramfs
        mke2fs -q -t ext4 -L root -d root system/root.img 6G >/dev/null
        rm -rf --one-file-system root'
    mkdir -p "${home%/*}"
    mv system "$home"
}
