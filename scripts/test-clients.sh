#!/usr/bin/env bash
# Buys with real clients, directly and through PgBouncer. It builds, unless PG_PRICING_PACKAGE has a build.
#
# Each program in pg_test/clients takes a step, a query and the value of its $1. It prints what it sees of
# the table for the step "reflect", and the answer's names, types and values for "query". A buyer must see
# just what a role with SELECT does, pay nothing for the first step, and pay the quote once for the second.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"
# shellcheck source=scripts/test-report.sh
source scripts/test-report.sh

programs=pg_test/clients
tools=$CACHE/clients
# shellcheck disable=SC2016 # The parameter is PostgreSQL's.
query='SELECT *, avg(delay) OVER (PARTITION BY carrier) AS usual FROM flight WHERE day > $1 ORDER BY id'
day=2024-01-06

install_clients() {
    install_packages libpostgresql-jdbc-java
    command -v javac >/dev/null || install_packages default-jdk-headless
    command -v npm >/dev/null || install_packages nodejs npm
    install_python clients/python -r $programs/requirements.txt
    cp $programs/{package.json,with_node.mjs} "$tools"
    (cd "$tools" && npm install --silent --no-audit --no-fund --no-package-lock --prefer-offline)
    javac -d "$tools" $programs/WithJdbc.java
}

free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

psql() { "$("$PG_CONFIG" --bindir)/psql" -Xq -v ON_ERROR_STOP=1 "$@"; }

as_admin() { PGOPTIONS='' psql -At -h "$server" -p "$server_port" -U postgres "$@"; }

clean_up() {
    [[ ! -v pooler ]] || kill "$pooler" || true
    [[ ! -v server ]] || scripts/server.sh remove "$server"
    rm -rf "$SCRATCH"
}

# JDBC needs TCP. Any user of this machine can reach that, so the superuser may not use it.
start_server() {
    printf '%s\n' 'local all all trust' 'host postgres +clients 127.0.0.1/32 trust' >"$SCRATCH/hba.conf"
    server_port=$(free_port)
    server=$(scripts/server.sh create fsync=off "listen_addresses='127.0.0.1'" "port=$server_port" "hba_file='$SCRATCH/hba.conf'")
    export PGHOST=127.0.0.1 PGPORT=$server_port PGDATABASE=postgres
    as_admin -c 'SET client_min_messages = warning' -f demo/data.sql -f $programs/market.sql >/dev/null
}

# One server connection for each role, so that its clients take turns on it.
start_pooler() {
    local owner=()
    ((EUID != 0)) || owner=(--user nobody)
    PGPORT=$(free_port)
    as_admin -c "SELECT format('\"%s\" \"\"', rolname) FROM pg_roles WHERE rolcanlogin" >"$SCRATCH/users"
    cat >"$SCRATCH/pgbouncer.ini" <<END
[databases]
postgres = host=127.0.0.1 port=$server_port
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = $PGPORT
unix_socket_dir =
auth_type = trust
auth_file = $SCRATCH/users
pool_mode = transaction
default_pool_size = 1
ignore_startup_parameters = extra_float_digits
END
    "$1" "${owner[@]}" "$SCRATCH/pgbouncer.ini" 2>"$SCRATCH/pgbouncer.log" &
    pooler=$!
    for _ in {1..100}; do
        psql -U reader -c '' 2>/dev/null && return
        sleep 0.1
    done
    die "PgBouncer did not start: $(<"$SCRATCH/pgbouncer.log")"
}

add_buyer() {
    as_admin -c "CREATE ROLE $1 LOGIN IN ROLE buyers; SELECT pricing.deposit('$1', 100);
                 ALTER ROLE $1 SET session_preload_libraries = pg_pricing" >/dev/null
}

# run CLIENT STEP
run() {
    case $1 in
    psql) PGAPPNAME=psql psql -v step="$2" -v query="$query" -v day=$day -f $programs/with_psql.sql 2> >(grep -v 'NOTICE:  purchase' >&2) ;;
    node) node "$tools/with_node.mjs" "$2" "$query" $day ;;
    jdbc) java -cp "$tools:/usr/share/java/postgresql.jar" WithJdbc "$2" "$query" $day ;;
    *) "$tools/python/bin/python" "$programs/with_$1.py" "$2" "$query" $day ;;
    esac
}

# expect_books BUYER PURCHASES SPENT
expect_books() {
    local books
    books=$(as_admin -c "SELECT (SELECT count(*) FROM pricing.purchases AS p WHERE p.buyer = a.buyer), 100 - balance
                         FROM pricing.accounts AS a WHERE buyer = '$1'::regrole")
    [[ $books == "$2|$3" ]] || die "$1 has ${books%|*} purchases for ${books#*|}, and should have $2 for $3"
}

# Two empty reports would be equal too, so each must have the last column or the last row.
record_reader() {
    PGUSER=reader run "$1" reflect >"$SCRATCH/$1.reflect"
    PGUSER=reader run "$1" query >"$SCRATCH/$1.query"
    grep -q remark "$SCRATCH/$1.reflect" || die "$1 shows a reader no columns"
    grep -q 275000000000 "$SCRATCH/$1.query" || die "$1 shows a reader no rows"
}

# check CLIENT BUYER
check() {
    PGUSER=$2 run "$1" reflect | diff "$SCRATCH/$1.reflect" - || die "$2 sees another table than a reader"
    expect_books "$2" 0 0.000000
    PGUSER=$2 run "$1" query | diff "$SCRATCH/$1.query" - || die "$2 gets another answer than a reader"
    expect_books "$2" 1 "$price"
    say "$2: passed"
}

# The next client gets the same server connection, and must not get the limit with it.
check_local_limit() {
    local statement=${query/\$1/\'$day\'} refusal
    psql -U local_limit -c BEGIN -c 'SET LOCAL pricing.max_price = 100' -c "$statement" -c COMMIT &>/dev/null
    refusal=$(psql -U local_limit -v VERBOSITY=sqlstate -c 'TABLE flight' 2>&1) || true
    [[ $refusal == *53400 ]] || die "without a limit, the next client got: $refusal"
    expect_books local_limit 1 "$price"
    say "local_limit: passed"
}

# Each Python block of the page must make a purchase.
check_page() {
    local block blocks=0
    add_buyer page
    as_admin -c "SELECT pricing.create_dataset('bikes', '{sale}'), pricing.use_support_pricing('bikes', 100, seed => 1);
                 SELECT pricing.allow('bikes', 'page')" &>/dev/null
    awk -v to="$SCRATCH/block" '/^```$/ { file = "" } file { print >file } /^```python$/ { file = to NR ".py" }' docs/clients.md
    for block in "$SCRATCH"/block*.py; do
        PGUSER=page "$tools/python/bin/python" "$block" >/dev/null
        ((blocks += 1))
    done
    [[ $(psql -At -U page -c 'SELECT count(*) FROM pricing.purchases') == "$blocks" ]] || die "a block of docs/clients.md bought nothing"
    say "docs/clients.md: passed"
}

if [[ -v PG_PRICING_PACKAGE ]]; then find_postgresql; else build; fi
install_clients
make_scratch
trap clean_up EXIT
unset PGOPTIONS
start_server
price=$(as_admin -v query="$query" <<<"SELECT pricing.price_query(:'query', '{$day}')")
[[ $price != 0.000000 ]] || die "the query is free"

clients=(psql psycopg pandas polars node jdbc)
for client in "${clients[@]}"; do
    record_reader "$client"
    add_buyer "${client}_direct"
    PGOPTIONS='-c pricing.max_price=100' check "$client" "${client}_direct"
done
check_page

# Installing it would start a service.
if ! pgbouncer=$(PATH=$PATH:/usr/sbin command -v pgbouncer); then
    report_skip "the clients behind a pool" "PgBouncer is not installed"
    exit
fi
for buyer in "${clients[@]/%/_pooled}" local_limit; do add_buyer "$buyer"; done
start_pooler "$pgbouncer"
for client in "${clients[@]}"; do
    # PgBouncer does not pass on a connection's options.
    as_admin -c "ALTER ROLE ${client}_pooled SET pricing.max_price = 100"
    check "$client" "${client}_pooled"
done
check_local_limit
