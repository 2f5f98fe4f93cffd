# `make help` lists the tasks. Each installs what it needs.

export CARGO_TARGET_DIR ?= $(CURDIR)/target
# The tests do not use these: they share one dev build, in target/debug.
export IORM_BIN_DIR := $(CARGO_TARGET_DIR)/release
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/local/go/bin:/usr/sbin:/sbin

.NOTPARALLEL:
.PHONY: help demo build prepare test test-quick test-kernel test-matrix test-cluster lint bench evaluate fuzz

help: ## List the tasks
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 15

demo: ## Watch 8 agents share one budget; on real cgroups if run as root
	@e2e/setup/install.sh build
	cargo build --locked --release --package iorm-agent --package iorm-demo
	"$(IORM_BIN_DIR)/iorm-demo"

build: ## Build every program, into target/release
	@e2e/setup/install.sh build
	cargo build --locked --release --workspace

prepare: ## Build and fetch all that the linters and the tests need, side by side; needs root
	@e2e/setup/prepare.sh

test: ## Run every test tier that this machine and user can run
	@e2e/setup/test.sh quick kernel cluster

test-quick: ## Run the tests that need no root and no cluster
	@e2e/setup/test.sh quick

test-kernel: ## Run real agents on the host's cgroups, and on cgroup v2 under QEMU
	@e2e/setup/test.sh kernel

test-matrix: ## The same, and repeat in the guests even what no kernel changes
	@IORM_GUEST_TESTS=:: e2e/setup/test.sh kernel

test-cluster: ## Run the chart on a real Kubernetes cluster
	@e2e/setup/test.sh cluster

lint: ## Run the formatters in check mode, and the linters
	@e2e/setup/install.sh all
	@e2e/setup/lint.sh

bench: build ## Measure the budget on 8 real agents; needs root and an idle machine
	@e2e/setup/install.sh all
	"$(IORM_BIN_DIR)/iorm-bench" budget

evaluate: build ## Repeat the paper's evaluation, simulated and real, into docs/results; needs root
	@e2e/setup/install.sh all
	for name in skew tenants loss; do "$(IORM_BIN_DIR)/iorm-bench" experiment $$name --out "$(CARGO_TARGET_DIR)/bench"; done
	"$(IORM_BIN_DIR)/iorm-sim" evaluate --out docs/results --real "$(CARGO_TARGET_DIR)/bench"

FUZZ_SECONDS ?= 60
fuzz: ## Fuzz the gossip, CSI and cgroup parsers, each for FUZZ_SECONDS
	command -v cargo-fuzz >/dev/null || cargo install --locked cargo-fuzz
	for name in gossip csi cgroup; do \
		cargo fuzz run --fuzz-dir e2e/fuzz --features libfuzzer --sanitizer none $$name -- -max_total_time=$(FUZZ_SECONDS) || exit; \
	done
