#!/usr/bin/env bash
# Runs the unit tests, then those that need a server. Arguments select tests by name.
# If EXPECTED_SKIPS is set, a skip whose reason does not match that regular expression is an error.
# ONLY_SERVER_TESTS leaves out the unit tests, which are the same for every PostgreSQL.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"
# shellcheck source=scripts/test-report.sh
source scripts/test-report.sh

build
start_throwaway_server fsync=off max_prepared_transactions=4
export SKIP_LOG=$PGHOST/skips
: >"$SKIP_LOG"

status=0
if [[ -z ${ONLY_SERVER_TESTS:-} ]]; then
    say "running the unit tests"
    count_results cargo test-unit "${FEATURES[@]}" -- "$@" || status=$?
fi
say "running the server tests"
count_results cargo test-server -- "$@" || status=$?
summarize
exit "$status"
