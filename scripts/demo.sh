#!/usr/bin/env bash
# demo.sh start: shows some prices on a throwaway server, and leaves it running.
# demo.sh stop:  removes that server.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

record=$CACHE/demo-server

stop() {
    [[ -f $record ]] || return 0
    find_postgresql
    scripts/server.sh remove "$(<"$record")"
    rm "$record"
}

stop
[[ $1 == start ]] || exit 0

build
say "starting a throwaway PostgreSQL"
server=$(scripts/server.sh create)
echo "$server" >"$record"
psql=("$("$PG_CONFIG" --bindir)/psql" -h "$server" -p 5432 -d postgres)
"${psql[@]}" -U postgres -Xq -v ON_ERROR_STOP=1 -f demo/data.sql
echo
"${psql[@]}" -U postgres -Xq -v ON_ERROR_STOP=1 -P pager=off -P footer=off --echo-all <demo/tour.sql
cat <<END

The server is still running. To try queries of your own, as the buyer or as the superuser:

    ${psql[*]} -U analyst
    ${psql[*]} -U postgres

To stop and remove it:

    make demo-stop
END
