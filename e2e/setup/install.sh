#!/bin/bash
# Installs what is missing: `install.sh build` for compiling, `install.sh all` for every test tier too.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$here/../../Cargo.toml")

die() {
    echo "error: $*" >&2
    exit 1
}

at_least() { [[ $(printf '%s\n' "$1" "$2" | sort -V | head -n 1) == "$2" ]]; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif [[ -t 0 ]] && command -v sudo >/dev/null; then
        sudo "$@"
    else
        return 1
    fi
}

install_packages() {
    local package missing=()
    if ! command -v apt-get >/dev/null; then
        echo "note: there is no apt-get here; make sure that these, or their equivalents, are installed: $*" >&2
        return
    fi
    for package; do
        # Docker brings a containerd and a runc of its own, with which Debian's conflict.
        ! command -v "$package" >/dev/null || continue
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "installing ${missing[*]}"
    # The tests start their own servers, so systemd is told not to start those of the packages.
    local apt=(env DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 apt-get -qq -o DPkg::Lock::Timeout=300)
    if ! { as_root "${apt[@]}" update && as_root "${apt[@]}" install -y --no-install-recommends --no-remove "${missing[@]}" >/dev/null; }; then
        ((EUID != 0)) || die "apt-get could not install ${missing[*]}"
        echo "note: going on without ${missing[*]}; installing them needs root" >&2
    fi
}

install_rust() {
    if command -v cargo >/dev/null && at_least "$(cargo --version | cut -d ' ' -f 2)" "$rust"; then
        return
    fi
    command -v rustup >/dev/null || install_packages rustup
    command -v rustup >/dev/null || die "Rust $rust or later is needed; install rustup, and run this again"
    rustup toolchain install "$rust" --profile minimal --component clippy,rustfmt
    rustup override set "$rust" --path "$here/../.."
}

# Go 1.21 and later fetch the toolchain that the test cluster's go.mod names.
install_go() {
    command -v go >/dev/null || install_packages golang-go
    at_least "$(go env GOVERSION)" go1.21 || die "the test cluster is built with Go; install Go 1.21 or later"
}

mapfile -t packages <"$here/packages/build.txt"
case ${1:-} in
    build) ;;
    all) mapfile -t packages < <(sort -u "$here"/packages/*.txt) ;;
    *) die "say what to install for: build or all" ;;
esac
install_packages "${packages[@]}"
install_rust
[[ $1 == build ]] || install_go
