# shellcheck shell=bash
# Builds the workspace for arm64 and for musl, with Debian's Rust and compilers, so that rustup
# need have no other target. Needs deps.sh and suites.sh.
#
#   packages/cross/   those compilers
#   arm64/            what an arm64 guest needs beside our programs: busybox, dmsetup, and their libraries

CROSS=$PAGEPRESS_CACHE/packages/cross
CROSS_TARGETS=${CARGO_TARGET_DIR:-target}/cross

need_cross_tools() {
    [[ -d $CROSS ]] || in_cache fetch_cross_tools cross-compilers
}

fetch_cross_tools() {
    local rust=rust home=$PAGEPRESS_CACHE/arm64
    # Debian 12 keeps a recent Rust under this name.
    ! is_bookworm || rust='rust-web'
    # shellcheck disable=SC2046 # one package a word
    unpack $(for package in "${rust/rust/rustc}" "$rust-src" gcc-aarch64-linux-gnu libc6-dev-arm64-cross musl-dev libunwind-14-dev; do
        beyond_base "$package"
    done | sort -u)
    rm ./*.deb
    use_lists "$PAGEPRESS_CACHE/apt/arm64" arm64
    unpack "libstd-$rust-dev" busybox-static
    keep_links_inside
    rm -rf "$home"
    mkdir -p "$home"/{bin,lib}
    mv root/bin/busybox "$home/bin" 2>/dev/null || mv root/usr/bin/busybox "$home/bin"
    cp -L root/usr/aarch64-linux-gnu/lib/{ld-linux-aarch64.so.1,libc.so.6,libm.so.6,libgcc_s.so.1} "$home/lib"
    mv root "$CROSS"
}

fetch_arm64_dmsetup() {
    use_lists "$PAGEPRESS_CACHE/apt/arm64" arm64
    # shellcheck disable=SC2046 # one package a word
    unpack $(with_dependencies dmsetup | grep -vxE 'libc6|libgcc-s1')
    find root -regex '.*\.so\.[0-9.]*' -exec cp -L -t "$PAGEPRESS_CACHE/arm64/lib" {} +
    find root -type f -path '*bin/dmsetup' -exec cp -t "$PAGEPRESS_CACHE/arm64/bin" {} +
}

# cross_cargo ARGUMENTS...: cargo, with Debian's rustc and a folder of its own.
cross_cargo() {
    LD_LIBRARY_PATH=$CROSS/usr/lib/x86_64-linux-gnu RUSTC=$CROSS/usr/bin/rustc PATH=$PATH:$CROSS/usr/bin \
        cargo "$@" --release --locked --target-dir "$CROSS_TARGETS"
}

# The daemon, the guest programs, and the socket suite as the program socket-suite, with its faulty disk.
build_for_arm64() {
    local target=aarch64-unknown-linux-gnu suite
    need_cross_tools
    [[ -e $PAGEPRESS_CACHE/arm64/bin/dmsetup ]] || in_cache fetch_arm64_dmsetup dmsetup-arm64
    suite=$(
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
            CFLAGS_aarch64_unknown_linux_gnu=--sysroot=$CROSS RUSTFLAGS=-Clink-arg=--sysroot=$CROSS \
            cross_cargo build --target $target --workspace --bin pagepress --bin guest-load --bin connector --test socket \
            --message-format json-render-diagnostics | grep -oP '"executable":"\K[^"]*/socket-[^"]*'
    )
    cp "$suite" "${suite%/deps/*}/socket-suite"
    LD_LIBRARY_PATH=$CROSS/usr/lib/x86_64-linux-gnu "$CROSS/usr/bin/aarch64-linux-gnu-gcc" --sysroot="$CROSS" \
        -shared -fPIC -o "${suite%/deps/*}/faulty_disk.so" tests/src/daemon/faulty_disk.c
}

# The daemon. Debian has no Rust library for musl, so that is built too.
build_for_musl() {
    local libraries=$CROSS/usr/lib/x86_64-linux-musl
    need_cross_tools
    # GCC's unwinder needs glibc. LLVM's needs one call of it, for its last words before an abort.
    cp --remove-destination "$CROSS/usr/lib/llvm-14/lib/libunwind.a" "$libraries"
    echo 'int __fprintf_chk(void) { return 0; }' | cc -c -x c -o "$CROSS/quiet.o" -
    ar rs "$libraries/libunwind.a" "$CROSS/quiet.o"
    sed "s|/usr/[a-z]*/x86_64-linux-musl|$CROSS&|g" "$libraries/musl-gcc.specs" >"$CROSS/specs"
    RUSTC_BOOTSTRAP=1 CC_x86_64_unknown_linux_musl=cc CFLAGS_x86_64_unknown_linux_musl=-specs=$CROSS/specs \
        RUSTFLAGS="-Clink-self-contained=no -Crelocation-model=static -Clink-arg=-specs=$CROSS/specs -L$libraries" \
        cross_cargo build -Zbuild-std --target x86_64-unknown-linux-musl -p pagepress --bin pagepress
}
