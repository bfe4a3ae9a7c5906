.PHONY: demo test lint generate bench tools

# DEMO_ARGS=--help lists the options.
demo: tools
	cargo build --locked --bin glff --example demo
	$(or $(CARGO_TARGET_DIR),target)/debug/examples/demo $(DEMO_ARGS)

# The end-to-end tests mostly wait, so more of them run at once than there are cores.
test: tools
	cargo test --locked -- --test-threads=8

lint:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings

# Rewrites the CRDs, install.yaml, docs/fields.md and docs/commands.md.
generate:
	GLFF_GENERATE=1 cargo test --locked --bin glff cli::reference

# BENCH_ARGS=--help lists the options. Built apart, so that the benchmark turns on no feature of a crate in glff.
bench: tools
	cargo build --locked --release --package glff
	cargo build --locked --release --package bench
	$(or $(CARGO_TARGET_DIR),target)/release/bench $(BENCH_ARGS)

# Builds the control plane and Helm on first use, which takes a quarter of an hour.
tools:
	cargo run --locked --quiet --bin tools
