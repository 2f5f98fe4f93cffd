#!/bin/bash
# Makes everything that the linters and the test tiers run, side by side, so that no processor waits for a download.
# Each step is cached, and is also done by whatever needs it, so this only saves time.
set -euo pipefail
cd "$(dirname "$0")/../.."

e2e/setup/install.sh all

# Each job has a process group of its own, so that a failure here ends all that it has started.
set -m
trap 'for job in $(jobs -p); do kill -- "-$job" 2>/dev/null || true; done' EXIT
jobs=()
e2e/kind/cluster build </dev/null &
jobs+=($!)
e2e/kind/engine build </dev/null &
jobs+=($!)
e2e/setup/linters.sh </dev/null &
jobs+=($!)
for version in 6.1 6.12; do
    IORM_GUEST_KERNEL=$version e2e/kernel/guest/fetch-kernel.sh </dev/null >/dev/null &
    jobs+=($!)
done
set +m

cargo build --locked --workspace --all-targets
for job in "${jobs[@]}"; do wait "$job"; done
