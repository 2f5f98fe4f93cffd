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
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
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
      # The runner comes with Docker, kind and rustup.
      - name: Install tools
        run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends busybox-static clang e2fsprogs fio jq prometheus
          rustup default 1.95
      - run: cargo build --release --locked
      - run: e2e/cluster/run --cluster kind
      - name: Build the image from the Containerfile
        run: |
          docker build -f charts/image/Containerfile -t localhost/iorm:ci .
          docker run --rm localhost/iorm:ci iorm-agent --version
