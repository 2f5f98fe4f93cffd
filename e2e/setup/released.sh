#!/bin/bash
# Checks that programs written against the last release still compile against today's crates.
# They are that release's simulator and NBD example, taken from git.
set -euo pipefail
cd "$(dirname "$0")/../.."

release=10a3f07
git cat-file -e "$release^{commit}" ||
    { echo "error: the released commit $release is not here; run: git fetch --unshallow" >&2 && exit 1; }

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# They join a copy of today's workspace. That keeps every dependency's features, so none is compiled again.
ln -s "$PWD"/{crds,e2e,node-agent,operator} "$work"
cp Cargo.lock "$work"
sed 's|^members = \[|&"released/sim", "released/nbd-example",|' Cargo.toml >"$work/Cargo.toml"
for folder in e2e/sim node-agent/gate/nbd-example; do
    copy=$work/released/${folder##*/}
    mkdir -p "$copy"
    git archive "$release:$folder" | tar --extract --touch --directory "$copy"
    sed -i 's/^name = "iorm-/name = "released-/' "$copy/Cargo.toml"
done
printf '[lib]\nname = "iorm_sim"\n' >>"$work/released/sim/Cargo.toml"
mv "$work"/released/sim/tests/{simulator,released}.rs
# A deprecated name is how a renamed item is kept, so it is no fault here.
sed -i 's/^\[workspace.lints.rust\]/&\ndeprecated = "allow"/' "$work/Cargo.toml"

cargo check --offline --manifest-path "$work/Cargo.toml" --workspace \
    --bin released-sim --bin released-nbd-example --test released
echo "the simulator and the NBD example of $release compile against these crates"
