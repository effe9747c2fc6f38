#!/usr/bin/env bash
# Runs the SQL of the manual, the demo's tour, and the examples for drivers.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

build
install_python_tools
install_node_tools
scripts/check-pages.sh README.md docs/*.md

start_throwaway_server fsync=off
"$("$PG_CONFIG" --bindir)/psql" -Xq -v ON_ERROR_STOP=1 -d postgres -f demo/data.sql -f demo/tour.sql >/dev/null
query='SELECT id, city FROM shop WHERE id < 3'
for example in "python3 examples/python/buy.py" "node $CACHE/node/buy.mjs"; do
    printed=$(PGDATABASE=postgres PGUSER=analyst $example "$query" 5)
    [[ $printed == 'purchase '*' cost '*'{"id":1,"city":"Berlin"}'$'\n''{"id":2,"city":"Lisbon"}' ]] || die "$example printed: $printed"
    say "$example: ${printed%%$'\n'*}"
done
