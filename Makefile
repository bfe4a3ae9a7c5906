.PHONY: demo test test-node test-namespaces test-release simulate lint generate dist bench bench-node

TARGET := $(or $(CARGO_TARGET_DIR),target)
# Gets the named programs on first use. CONTRIBUTING.md says from where.
TOOLS := cargo run --locked --quiet --bin tools --

# DEMO_ARGS=--help lists the options.
demo:
	cargo build --locked --bin glff --example demo
	$(TARGET)/debug/examples/demo $(DEMO_ARGS)

# The end-to-end tests mostly wait, so more of them run at once than there are cores. ONLY=name picks tests.
test:
	$(TOOLS) kubectl helm probe openfeature-go openfeature-python openfeature-java node-clients unleash-python node gitlab-ci-local
	cargo test --locked -- --test-threads=8 $(ONLY)

# Needs root. The node has no route out, so every program is fetched first.
test-node:
	$(TOOLS) kubelet helm argo-rollouts node gitlab-ci-local
	K8S_BIN=$$(dirname "$$($(TOOLS) kubelet)") cargo test --locked --test node \
	    --config 'target."cfg(unix)".runner="tests/node/node.sh"' -- --test-threads=5 $(ONLY)

# The tests of the main job, trials, files, pins and removal, with rights in the teams' namespaces only. Needs root.
test-namespaces: export GLFF_SERVED_TEAMS = 80
test-namespaces:
	$(MAKE) test ONLY="--exact $$(cargo test --locked --quiet --test e2e -- --list --format terse \
	    | sed -En 's/^((sync|injection|restarts|delivery|revert|files|on_call|removal)::.*): test/\1/p' | xargs)"
	$(MAKE) test-node ONLY="variables:: delivery:: revert:: files:: on_call:: rollouts::"

# Far more seeds of the noisy simulation than `make test` plays.
simulate: export GLFF_STORIES ?= 10000
simulate:
	cargo test --locked --profile simulation --bin glff noisy

lint:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --test node -- -D warnings

# Rewrites the CRDs, their schemas for editors, install.yaml, docs/fields.md, docs/commands.md, and the version wherever it is repeated.
generate:
	GLFF_GENERATE=1 cargo test --locked --bin glff cli::reference

# A binary and both charts, with their checksums. The default, a static binary, needs musl-gcc and `rustup target add`.
# IMAGE=registry/name becomes the operator chart's default image.
DIST_TARGET ?= $(shell uname -m)-unknown-linux-musl
dist:
	.ci/release/build $(DIST_TARGET) $(TARGET)/dist
	PATH="$$(dirname "$$($(TOOLS) helm)"):$$PATH" .ci/release/package $(TARGET)/dist $(IMAGE)

# Needs root. Publishes a release for this machine, and for what `make dist` has built before, on loopback, and verifies it.
test-release:
	.ci/release/build $(shell uname -m)-unknown-linux-gnu $(TARGET)/dist
	PATH="$$($(TOOLS) helm cosign syft | xargs dirname | tr '\n' :)$$PATH" .ci/release/rehearse $(TARGET)/dist

# BENCH_ARGS=--help lists the options. Built apart, so that the benchmark turns on no feature of a crate in glff.
# One of the peers is Kubernetes' own mutating policy, which the tests' default version does not serve.
bench: export GLFF_TOOL_VERSIONS ?= kubernetes=1.37.2
bench:
	cargo build --locked --release --package glff
	cargo build --locked --release --package bench
	$(TARGET)/release/bench $(BENCH_ARGS)

# Needs root. Runs the largest inputs under a memory limit, and times a toggle on its way into running containers.
bench-node:
	cargo build --locked --release --package glff
	cargo build --locked --release --package bench
	$(TARGET)/release/bench --only limits
	$(TOOLS) helm
	K8S_BIN=$$(dirname "$$($(TOOLS) kubelet)") tests/node/node.sh $(TARGET)/release/bench --only live
