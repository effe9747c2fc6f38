#!/usr/bin/env bash
# Checks the format of the code, lints it, and checks the types of the Python programs.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

set_up
install_packages shellcheck
if ! cargo fmt --version >/dev/null 2>&1 || ! cargo clippy --version >/dev/null 2>&1; then
    say "installing rustfmt and clippy"
    rustup component add rustfmt clippy
fi

say "the frozen releases"
sha256sum --check --quiet pg_test/releases/SHA256SUMS
say "rustfmt"
cargo fmt --all --check
say "clippy"
# Apart, and in the profiles that build them, so that no build script runs twice.
cargo lint-extension "${FEATURES[@]}" -- -D warnings
cargo lint-clients -- -D warnings
say "shellcheck"
shellcheck --external-sources .ci/run scripts/*.sh bench/tpcds/*.sh

say "ruff and mypy"
install_python_tools
ruff format --check --no-cache bench/tpcds examples/python pg_test/clients
ruff check --no-cache bench/tpcds examples/python pg_test/clients
mypy --strict --cache-dir "$CACHE/mypy" bench/tpcds examples/python
say "eslint"
install_node_tools
cp pg_test/clients/*.mjs "$CACHE/node"
(cd "$CACHE/node" && npx eslint .)
say "javac"
command -v javac >/dev/null || install_packages default-jdk-headless
javac -Xlint -Werror -d "$CACHE/java" pg_test/clients/*.java
