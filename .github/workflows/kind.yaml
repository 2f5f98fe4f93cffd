name: Cluster tests on kind

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: kind-${{ github.ref }}
  cancel-in-progress: true

jobs:
  kind:
    runs-on: ubuntu-24.04
    # With no cache, this compiles Kubernetes, these crates twice, and the last release.
    timeout-minutes: 150
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build the last release from git.
          fetch-depth: 0
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/cluster/programs/go.mod
          cache-dependency-path: e2e/cluster/programs/go.sum
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cargo/registry
            target
          key: cargo-${{ hashFiles('Cargo.lock') }}
      # The runner comes with Docker and rustup.
      - name: Install tools
        run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends busybox-static clang e2fsprogs fio jq microsocks \
            prometheus tinyproxy-bin
          rustup default 1.95
      - run: cargo build --locked --workspace --all-targets
      - run: e2e/cluster/run
      - name: Build the image from the Containerfile
        run: |
          docker build -f charts/image/Containerfile -t localhost/iorm:ci .
          docker run --rm localhost/iorm:ci iorm-agent --version
