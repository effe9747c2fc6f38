#!/usr/bin/env bash
# Runs the benchmark on a throwaway server. docs/performance.md lists the options.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

build
cargo build --locked -p bench
cargo build --locked --release -p pg_pricing "${FEATURES[@]}" --example solve_program
start_throwaway_server fsync=off shared_buffers=4GB work_mem=32MB maintenance_work_mem=512MB \
    max_wal_size=8GB jit=off autovacuum=off
"$CARGO_TARGET_DIR/debug/bench" "$@"
