# shellcheck shell=bash
# Makes whole systems with systemd for test guests, from the host's own package
# sources. Without root, mmdebstrap needs a range in /etc/subuid. Needs deps.sh.

SHELL_LOOP=$(realpath tests/src/guest/shell.sh)

# need_system NAME [PACKAGE...]
need_system() {
    [[ -e $PAGEPRESS_CACHE/systems/$1 ]] && return
    need mmdebstrap mmdebstrap
    need mke2fs e2fsprogs
    [[ $EUID = 0 ]] || need fakeroot fakeroot
    in_cache make_system "$@"
}

make_system() {
    local home=$PAGEPRESS_CACHE/systems/$1 suite sources=() file as_root=()
    shift
    suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    for file in /etc/apt/sources.list /etc/apt/sources.list.d/*.{list,sources}; do
        [[ ! -s $file ]] || sources+=("$file")
    done
    apt-config dump | grep -E '^Acquire::(Check-|https?::)' >apt.conf || true
    mmdebstrap --quiet --variant=apt --aptopt=apt.conf \
        --include="systemd-sysv udev dbus procps curl linux-image-$(guest_flavour) $*" \
        "$suite" root.tar "${sources[@]}"

    mkdir -p system extra/etc/systemd/system/multi-user.target.wants
    install -m 755 "$SHELL_LOOP" extra/shell.sh
    echo test >extra/etc/hostname
    printf '%s\n' '[Unit]' 'After=multi-user.target' '[Service]' 'ExecStart=/shell.sh' 'User=root' \
        'WorkingDirectory=/root' 'KillSignal=SIGKILL' >extra/etc/systemd/system/shell.service
    ln -s ../shell.service extra/etc/systemd/system/multi-user.target.wants
    [[ $EUID = 0 ]] || as_root=(fakeroot)
    "${as_root[@]}" sh -ec '
        mkdir root
        tar -xf root.tar -C root --exclude="./dev/*"
        cp -R extra/. root
        cp root/boot/vmlinuz-* system/vmlinuz
        cp root/boot/initrd.img-* system/initramfs
        mke2fs -q -t ext4 -L root -d root system/root.img 6G'
    mkdir -p "${home%/*}"
    mv system "$home"
}
