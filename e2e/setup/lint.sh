#!/bin/bash
# Runs each language's formatter in check mode, and its linter. Warnings are errors.
set -euo pipefail
cd "$(dirname "$0")/../.."

for manifest in Cargo.toml e2e/fuzz/Cargo.toml; do
    cargo fmt --manifest-path "$manifest" --all --check
    cargo clippy --manifest-path "$manifest" --locked --workspace --all-targets -- -D warnings
done

grep -rlE --exclude-dir={.git,target} '^(#!/bin/(ba)?sh|# shellcheck shell=)' --include='*' . |
    grep -vE '\.(rs|md|ya?ml)$' | xargs shellcheck -x
clang-format --dry-run -Werror node-agent/probe/bpf/*.c

# This also builds helm, and leaves Go's cache warm for vet.
e2e/cluster/local/cluster build
"${XDG_CACHE_HOME:-$HOME/.cache}/iorm/bin/helm" lint --strict charts/iorm
cd e2e/cluster/programs
unformatted=$(gofmt -l .)
[[ -z $unformatted ]] || { echo "error: run gofmt -w on $unformatted" >&2 && exit 1; }
CGO_ENABLED=0 go vet ./...
