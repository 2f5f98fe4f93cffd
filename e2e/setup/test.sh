#!/bin/bash
# Runs the named test tiers: quick, kernel, cluster. One that this user cannot run is listed at the end, and with
# CI=true that is a failure.
set -euo pipefail
cd "$(dirname "$0")/../.."

left_out=() passed=()

leave_out() {
    left_out+=("$1")
    [[ ${CI:-} != true ]] || { echo "error: with CI=true no tier may be left out: $1" >&2 && exit 1; }
}

# Every command here says --workspace and picks its targets. With -p or --exclude, cargo would give dependencies other
# features, and compile them again.
export IORM_BIN_DIR=${CARGO_TARGET_DIR:-$PWD/target}/debug

prepare() {
    e2e/setup/install.sh "$1"
    cargo build --locked --workspace --all-targets
}

quick() {
    prepare build
    local tests
    mapfile -t tests < <(cargo metadata --no-deps --format-version 1 |
        jq -r '[.packages[].targets[] | select(.kind == ["test"]).name] - ["kernel", "cluster"] | "--test=\(.[])"')
    ((${#tests[@]})) || { echo "error: cannot list the tests; install jq" >&2 && exit 1; }
    cargo test --locked --workspace --lib --bins "${tests[@]}"
    cargo test --locked --workspace --doc
}

kernel() {
    prepare all
    cargo test --locked --workspace --test kernel -- --test-threads=4
}

cluster() {
    prepare all
    e2e/cluster/run
}

for tier; do
    if [[ $tier == kernel ]] && ((EUID != 0)); then
        leave_out "kernel, which needs root for cgroups and loop devices"
    elif [[ $tier == cluster ]] && ! e2e/cluster/run --plan >/dev/null 2>&1; then
        leave_out "cluster, which needs Docker, or root on a cgroup v1 host"
    else
        echo "== $tier tier"
        start=$SECONDS
        "$tier"
        passed+=("$tier ($((SECONDS - start)) s)")
    fi
done

echo "tiers passed: ${passed[*]:-none}"
for reason in "${left_out[@]}"; do echo "left out: $reason"; done
# shellcheck disable=SC2016 # It is a command for the reader to type.
((${#left_out[@]} == 0)) || echo 'to run them all: sudo -E env "PATH=$PATH" make test'
