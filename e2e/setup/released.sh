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
# The copy has another version, so that cargo keeps its output apart. A renamed item is kept as a deprecated alias, so
# the use of one is no fault here.
sed -e 's|^members = \[|&"released/sim", "released/nbd-example",|' -e 's/^version = .*/version = "0.0.0"/' \
    -e 's/^\[workspace.lints.rust\]/&\ndeprecated = "allow"/' Cargo.toml >"$work/Cargo.toml"
for folder in e2e/sim node-agent/gate/nbd-example; do
    copy=$work/released/${folder##*/}
    mkdir -p "$copy"
    git archive "$release:$folder" | tar --extract --touch --directory "$copy"
    sed -i 's/^name = "iorm-/name = "released-/' "$copy/Cargo.toml"
done
printf '[lib]\nname = "iorm_sim"\n' >>"$work/released/sim/Cargo.toml"
mv "$work"/released/sim/tests/{simulator,released}.rs

# The features are those that lint.sh gives clippy, whose output this reuses.
cargo check --offline --manifest-path "$work/Cargo.toml" --workspace --features iorm-fuzz/targets \
    --bin released-sim --bin released-nbd-example --test released
echo "the simulator and the NBD example of $release compile against these crates"
