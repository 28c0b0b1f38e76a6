# Sourced by the other scripts: enters the checkout, installs the system packages that a build
# needs and fits cargo's jobs to the machine's memory.
# shellcheck shell=bash

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=scripts/build/machine.sh
. "$checkout/scripts/build/machine.sh"
# shellcheck source=scripts/build/progress.sh
. "$checkout/scripts/build/progress.sh"
cache=$(realpath -m "$(cache_folder)")
export REVFS_CACHE=$cache
target=${CARGO_TARGET_DIR:-$checkout/target}
export PATH=$PATH:$HOME/.cargo/bin:$cache/tools/bin:/usr/sbin:/sbin
cd "$checkout" || exit 1

fail() {
    echo "error: $*" >&2
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# need_packages PACKAGE...: installs those that are missing. Without apt it names them, once.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        grep -qsxF "$*" "$cache/named-packages" && return
        echo "note: this needs your system's equivalents of these Debian packages: $*" >&2
        mkdir -p "$cache"
        echo "$*" >>"$cache/named-packages"
        return
    fi
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2 </dev/null
}

# need_crate NAME VERSION [CARGO-INSTALL-FLAG...]: builds a test tool into the cache.
need_crate() {
    grep -qs "^\"$1 $2 " "$cache/tools/.crates.toml" ||
        env -u CARGO_TARGET_DIR cargo install --quiet --root "$cache/tools" "$1@$2" "${@:3}" >&2
}

# Cargo starts a compiler for each core, whatever the memory. Most take well under 1100 MiB,
# and 2 GiB then get the one job that the largest need.
fit_jobs_to_memory() {
    local jobs
    jobs=$(fitting_in_memory 1100)
    if [ -z "${CARGO_BUILD_JOBS:-}" ] && [ "$jobs" -lt "$(nproc)" ]; then
        export CARGO_BUILD_JOBS=$jobs
    fi
}

# Builds the release binary and names it in $revfs.
build_release() {
    cargo_with_progress build --locked --release
    # shellcheck disable=SC2034 # The scripts that source this one use it.
    revfs=$target/release/revfs
}

command -v cargo >/dev/null || fail "cargo is missing; install Rust 1.92 or later with rustup"
need_packages g++ libclang-dev
fit_jobs_to_memory
