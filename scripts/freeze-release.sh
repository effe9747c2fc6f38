#!/usr/bin/env bash
# Saves this version's install script, and a dump of a small market, for the upgrade test of every later one.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

release=$(version)
frozen=("sql/releases/pg_pricing--$release.sql" "pg_test/releases/$release.sql")
[[ ! -e ${frozen[0]} ]] || die "version $release is frozen already; raise the version in Cargo.toml"
build
bindir=$("$PG_CONFIG" --bindir)
mkdir -p sql/releases pg_test/releases
# Without the comments and blank lines, which are in the files that it was made from.
sed -e '/^--/d' -e '/^$/d' "$PACKAGE$("$PG_CONFIG" --sharedir)/extension/pg_pricing--$release.sql" >"${frozen[0]}"

start_throwaway_server fsync=off
"$bindir/psql" -Xq -v ON_ERROR_STOP=1 -d postgres -c 'CREATE ROLE seller' -c 'CREATE ROLE buyer' -f pg_test/market.sql >/dev/null
"$bindir/pg_dump" postgres | sed -e '/^--/d' -e '/^$/d' -e '/^\\\(un\)\?restrict /d' \
    -e "s/^\(CREATE EXTENSION .* pg_pricing .*\);/\1 VERSION '$release';/" >"${frozen[1]}"
sha256sum "${frozen[@]}" >>pg_test/releases/SHA256SUMS
