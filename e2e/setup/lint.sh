#!/bin/bash
# Runs each language's formatter in check mode, and its linter. Warnings are errors.
set -euo pipefail
cd "$(dirname "$0")/../.."

tools=${XDG_CACHE_HOME:-$HOME/.cache}/iorm/bin

cargo fmt --all --check
cargo clippy --locked --workspace --all-targets --features iorm-fuzz/targets -- -D warnings
e2e/setup/linters.sh
"$tools/cargo-deny" --locked check --deny warnings licenses sources
"$tools/actionlint" .github/workflows/*.yaml

grep -rlE --exclude-dir={.git,target} '^(#!/bin/(ba)?sh|# shellcheck shell=)' --include='*' . |
    grep -vE '\.(rs|md|ya?ml)$' | xargs shellcheck -x
clang-format --dry-run -Werror node-agent/probe/bpf/*.[ch]

# This also fetches helm, and leaves Go's cache warm for vet.
# shellcheck source=e2e/cluster/lib.sh
source e2e/cluster/lib.sh
build_programs
"$tools/helm" lint --strict charts/iorm
cd e2e/cluster/programs
unformatted=$(gofmt -l .)
[[ -z $unformatted ]] || { echo "error: run gofmt -w on $unformatted" >&2 && exit 1; }
CGO_ENABLED=0 go vet ./...
