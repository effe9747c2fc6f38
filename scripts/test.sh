#!/usr/bin/env bash
# Runs the unit tests, then those that need a server. Arguments select tests by name.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

build
say "running the unit tests"
cargo test --locked --release -p pg_pricing "${FEATURES[@]}" -- "$@"

say "running the server tests"
start_throwaway_server fsync=off max_prepared_transactions=4
cargo test --locked -p pg_test -- "$@"
