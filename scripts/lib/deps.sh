# shellcheck shell=bash
# Gets the programs and guest kernels that the scripts need, without root and
# without changing the host's packages: they are unpacked into a cache.
#
#   bin/COMMAND           a wrapper; this folder is put on PATH
#   programs/COMMAND      a link to the real program, for copying into a guest
#   packages/PACKAGE/     the package and those of its dependencies that not every host has
#   disks/NAME.img        a filesystem for the benchmarks' guests
#   systems/NAME/         vmlinuz, vmlinux, initramfs and root.img of a whole system with systemd
#   kernels/SERIES/       vmlinuz, vmlinux, release, modules/ uncompressed, and build/ (its headers)
#
# Everything is made in a scratch folder and renamed into place, so a fetch
# that is interrupted leaves nothing half made.

PAGEPRESS_CACHE=$(realpath -m "${PAGEPRESS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pagepress}")
export PAGEPRESS_CACHE
export PATH="$PAGEPRESS_CACHE/bin:$PATH:/usr/sbin:/sbin"

# need COMMAND PACKAGE: makes COMMAND the distribution's. The host's own may be of any version.
need() {
    [[ -x $PAGEPRESS_CACHE/bin/$1 ]] || in_cache fetch_program "$1" "$2"
}

# need_any COMMAND PACKAGE: the same, but the host's own will do.
need_any() {
    command -v "$1" >/dev/null || need "$@"
}

# Everything that boots one guest, on the distribution's cloud kernel.
need_guest() {
    need qemu-system-x86_64 qemu-system-x86
    need sqlite3 sqlite3
    need busybox busybox-static
    need_kernel "linux-image-$(guest_flavour)"
}

is_ubuntu() {
    grep -qiE '^ID(_LIKE)?=.*ubuntu' /etc/os-release
}

is_bookworm() {
    grep -qx VERSION_CODENAME=bookworm /etc/os-release
}

guest_flavour() {
    if is_ubuntu; then echo virtual; else echo cloud-amd64; fi
}

# The further kernels that the tests cover. Debian 12 has 6.12 beside 6.1.
need_test_kernels() {
    if is_bookworm; then
        need_kernel linux-image-6.12-cloud-amd64
    fi
}

# need_kernel METAPACKAGE [FOLDER]: unpacks the kernel that METAPACKAGE depends on, and its
# headers. One in another folder than `kernels` is left out of the tests.
need_kernel() {
    local kernel=$PAGEPRESS_CACHE/${2:-kernels}/.$1
    need make make
    if [[ ! -e $kernel/build ]]; then
        need_any xz xz-utils
        need_any zstd zstd
        in_cache fetch_kernel "$1" "${2:-kernels}"
    fi
    need_vmlinux "$kernel"
}

# need_vmlinux FOLDER: unpacks its vmlinuz, which takes an emulated guest half of its boot.
need_vmlinux() {
    [[ -e $1/vmlinux ]] && return
    local image=$1/vmlinuz sectors offset length tool
    # The x86 boot protocol's setup_sects, payload_offset and payload_length.
    read -r sectors < <(od -An -tu1 -j497 -N1 "$image")
    read -r offset length < <(od -An -tu4 -j584 -N8 "$image")
    offset=$(((sectors + 1) * 512 + offset))
    case $(od -An -tx1 -j"$offset" -N2 "$image") in
    ' 02 21') tool=(lz4 lz4) ;;
    ' 28 b5') tool=(zstd zstd) ;;
    *) tool=(xz xz-utils) ;;
    esac
    need_any "${tool[@]}"
    # The payload ends with four bytes that give its unpacked size.
    dd if="$image" iflag=skip_bytes,count_bytes skip="$offset" count=$((length - 4)) bs=1M status=none |
        "${tool[0]}" -dc >"$1/vmlinux.$$"
    mv "$1/vmlinux.$$" "$1/vmlinux"
}

# in_cache FUNCTION ARGS...: runs a fetch under the cache's lock, in an empty
# scratch folder, with package lists at hand.
in_cache() (
    set -euo pipefail
    umask 022
    if ! command -v apt-get >/dev/null; then
        echo "$2 is missing, and fetching it needs Debian's or Ubuntu's apt-get" >&2
        exit 1
    fi
    mkdir -p "$PAGEPRESS_CACHE"/{bin,programs,packages,kernels,apt/lists/partial}
    cd "$PAGEPRESS_CACHE"
    exec 9>lock
    flock 9
    rm -rf scratch
    mkdir scratch
    cd scratch
    echo "Fetching $2 into $PAGEPRESS_CACHE" >&2
    update_lists
    "$@"
    rm -rf "$PAGEPRESS_CACHE/scratch"
)

# It sees no package as installed, so what the host has does not change its choices.
private_apt() {
    LC_ALL=C apt-get -c "${APT_CONF:-$PAGEPRESS_CACHE/apt/conf}" -o Dir::State::status=/dev/null "$@"
}

# Mirrors drop superseded packages, so lists are trusted for an hour only.
update_lists() {
    local apt=$PAGEPRESS_CACHE/apt
    [[ -e $apt/updated && $(find "$apt/updated" -mmin -60) ]] && return
    cat >"$apt/conf" <<CONF
Dir::State::Lists "$apt/lists";
Dir::Cache "$apt";
// Containers turn these off, and then every call parses the lists anew.
Dir::Cache::pkgcache "pkgcache.bin";
Dir::Cache::srcpkgcache "srcpkgcache.bin";
Debug::NoLocking "true";
APT::Sandbox::User "$(id -un)";
Acquire::Languages "none";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
CONF
    if private_apt -qq update; then
        touch "$apt/updated"
    else
        echo "Some package lists could not be fetched; going on with the rest" >&2
    fi
}

# with_dependencies PACKAGE...: what an install on an empty system would add. Only simulated.
with_dependencies() {
    private_apt --simulate --no-install-recommends install "$@" | awk '$1 == "Inst" { print $2 }'
}

# beyond_base PACKAGE: the same, less the host's base system, whose C library must match its loader.
beyond_base() {
    local base=$PAGEPRESS_CACHE/apt/base
    # It takes seconds to find, so it is kept until the lists change.
    if [[ ! -e $PAGEPRESS_CACHE/apt/updated || ! $base -nt $PAGEPRESS_CACHE/apt/updated ]]; then
        with_dependencies '?essential' apt |
            grep -xFf <(dpkg-query -Wf '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p') >"$base.new" &&
            mv "$base.new" "$base"
    fi
    with_dependencies "$1" | awk -v base="$(<"$base")" -v wanted="$1" '
        BEGIN { split(base, names); for (i in names) skip[names[i]] }
        $0 == wanted || !($0 in skip)'
}

# unpack PACKAGE...: downloads the packages and unpacks them into ./root.
unpack() {
    local deb
    private_apt -qq download "$@"
    for deb in ./*.deb; do
        dpkg -x "$deb" root
    done
}

# Has the absolute links in ./root point into it, wherever it is moved.
keep_links_inside() {
    local link
    find root -type l -lname '/*' | while read -r link; do
        ln -sfnr "root$(readlink "$link")" "$link"
    done
}

fetch_program() {
    local command=$1 package=$2 root=$PAGEPRESS_CACHE/packages/$2 packages program
    if [[ ! -d $root ]]; then
        packages=$(beyond_base "$package")
        # shellcheck disable=SC2086 # one package a word
        unpack $packages
        mv root "$root"
    fi
    for program in "$root"/{usr/bin,bin,usr/sbin,sbin}/"$command"; do
        [[ -x $program ]] || continue
        ln -sfn "$program" "$PAGEPRESS_CACHE/programs/$command"
        print_wrapper "$root" "$program" >wrapper
        chmod +x wrapper
        mv wrapper "$PAGEPRESS_CACHE/bin/$command"
        return
    done
    echo "The package $package has no program named $command" >&2
    return 1
}

# print_wrapper ROOT PROGRAM: prints a script that runs PROGRAM with its files under ROOT.
print_wrapper() {
    local root=$1 program=$2 arch dir flags=()
    arch=$(uname -m)-linux-gnu
    echo '#!/bin/bash'
    # shellcheck disable=SC2016 # the wrapper expands it
    printf 'export LD_LIBRARY_PATH=%q${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}\n' \
        "$root/usr/lib/$arch:$root/lib/$arch:$root/usr/lib"
    case ${program##*/} in
    qemu-system-*)
        printf 'export QEMU_MODULE_DIR=%q\n' "$root/usr/lib/$arch/qemu"
        for dir in "$root"/usr/share/{qemu,seabios}; do
            flags+=(-L "$dir")
        done
        ;;
    mmdebstrap)
        printf 'export PERL5LIB=%q\n' "$(printf %s: "$root"/usr/{share,lib/"$arch"}/perl/*.*.*)"
        ;;
    valgrind*)
        printf 'export VALGRIND_LIB=%q\n' "$root/usr/libexec/valgrind"
        ;;
    ruby*)
        for dir in "$root"/usr/lib/{,"$arch"/}ruby/{[0-9]*,vendor_ruby}; do
            flags+=(-I "$dir")
        done
        ;;
    esac
    echo "exec$(printf ' %q' "$program" "${flags[@]}") \"\$@\""
}

can_fetch() {
    private_apt --simulate --no-install-recommends install "$1" &>/dev/null
}

# image_with_headers METAPACKAGE: it, or else the newest kernel of its series and flavour that has headers.
# Debian replaces a kernel's headers days before it signs the new image and moves the metapackage.
image_with_headers() {
    local release flavour image
    release=$(with_dependencies "$1" | grep -oP '^linux-image-\K\d+\.\d+\.\d.*')
    if can_fetch "linux-headers-$release"; then
        echo "$1" && return
    fi
    flavour=$(grep -oP '^[^-]+(-\d+)?-\K.*' <<<"$release")
    for release in $(apt-cache -c "${APT_CONF:-$PAGEPRESS_CACHE/apt/conf}" pkgnames "linux-headers-$(cut -d. -f1,2 <<<"$release")." |
        grep -oP "^linux-headers-\K[^-]+(-\d+)?-$flavour\$" | sort -rV); do
        for image in "linux-image-$release"{,-unsigned}; do
            if can_fetch "linux-headers-$release" && can_fetch "$image"; then
                echo "$image" && return
            fi
        done
    done
    echo "No kernel like $1 has both an image and headers in the package lists" >&2
    return 1
}

# unpack_kernel METAPACKAGE: makes ./kernel, with its vmlinuz, release and modules.
unpack_kernel() {
    local image packages modules
    image=$(image_with_headers "$1")
    packages=$(with_dependencies "$image" | grep -E '^linux-((image|binary|modules)-|base-[0-9])')
    # shellcheck disable=SC2086 # one package a word
    unpack $packages
    modules=$(find root -type d -regex '.*/lib/modules/[^/]*' -print -quit)
    mkdir kernel
    mv "$(find root -type f -name 'vmlinuz*' -print -quit)" kernel/vmlinuz
    mv "$modules" kernel/modules
    echo "${modules##*/}" >kernel/release
    find kernel -name '*.ko.xz' -exec xz -d {} +
    find kernel -name '*.ko.zst' -exec zstd -dq --rm {} +
    rm -rf root ./*.deb
}

fetch_kernel() {
    local meta=$1 kernels=$PAGEPRESS_CACHE/$2 series
    mkdir -p "$kernels"
    unpack_kernel "$meta"
    series=$(grep -oE '^[0-9]+\.[0-9]+' kernel/release)
    fetch_headers "$(<kernel/release)" "$kernels/$series/headers"
    rm -rf "${kernels:?}/$series"
    mv kernel "$kernels/$series"
    ln -sfn "$series" "$kernels/.$meta"
}

# fetch_headers RELEASE HOME: adds headers/ and build/ to ./kernel, to work once headers/ is HOME.
fetch_headers() {
    local package=linux-headers-$1
    # The build's own tools need libelf, which the host may lack.
    # shellcheck disable=SC2046 # one package a word
    unpack $(with_dependencies "$package" | grep -E '^(linux-(headers|kbuild)-|libelf1)')
    keep_links_inside
    sed -i --follow-symlinks "s|\([ =]\)/usr/src/|\1$2/usr/src/|" "root/usr/src/$package/Makefile"
    mv root kernel/headers
    ln -s "headers/usr/src/$package" kernel/build
}
