#!/usr/bin/env bash
# Has dbt and pandas load tables that are on sale, and checks what a buyer then pays.
# A table's name ends in its model.
set -euo pipefail
# shellcheck source=scripts/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/toolchain.sh"

project=pg_test/loads
tools=$CACHE/loaders

as() { "$("$PG_CONFIG" --bindir)/psql" -XqAt -v ON_ERROR_STOP=1 -d postgres -U "$1" -c "$2"; }

load() {
    "$tools/bin/dbt" --quiet run --project-dir "$project" --profiles-dir "$project" \
        --target-path "$PGHOST/dbt" --log-path "$PGHOST/dbt" "$@"
    "$tools/bin/python" - <<'END'
import pandas as pd
from sqlalchemy import create_engine, text

with create_engine("postgresql+psycopg2://seller@/postgres").begin() as connection:
    frame = pd.read_sql("TABLE feed", connection)
    for model in ["support", "view", "provenance", "tuple"]:
        frame.to_sql(f"frame_{model}", connection, if_exists="replace", index=False)
    connection.execute(text("SELECT pricing.refresh_dataset(name) FROM pricing.datasets"))
END
}

# The buyer must owe for just these rows of each table.
expect() {
    local owing
    owing=$(as buyer "SELECT count(*), owed FROM pricing.datasets, unnest(tables) AS t, LATERAL (
        SELECT ARRAY(SELECT id FROM generate_series(1, 21) AS id
                     WHERE pricing.quote(format('SELECT * FROM %s WHERE id = %s', t, id)) > 0)) AS o (owed) GROUP BY owed")
    [[ $owing == "10|$1" ]] || die "the buyer should owe for rows $1 of 10 tables, and not: $owing"
    say "the buyer owes for rows $1"
}

build
install_python loaders -r $project/requirements.txt
start_throwaway_server fsync=off client_min_messages=error

as postgres "CREATE EXTENSION pg_pricing; CREATE ROLE seller LOGIN; CREATE ROLE buyer LOGIN;
    GRANT CREATE ON SCHEMA public TO seller; GRANT CREATE ON DATABASE postgres TO seller; SELECT pricing.deposit('buyer', 10000)" >/dev/null
as seller "CREATE TABLE feed AS SELECT id, 'city' || id % 7 AS city, 900 + id * 37 % 500 AS rent FROM generate_series(1, 21) AS id"
load
as seller "
    SELECT pricing.create_dataset(split_part(relname, '_', 2), array_agg(oid)) FROM pg_class
    WHERE relowner = 'seller'::regrole AND relkind IN ('r', 'm') AND relname <> 'feed' GROUP BY split_part(relname, '_', 2);
    SELECT CASE name WHEN 'view' THEN pricing.set_view_price(t, '{id}', 1, update_price => 1) ELSE pricing.set_row_key(t, '{id}') END
    FROM pricing.datasets, unnest(tables) AS t;
    SELECT pricing.use_support_pricing('support', 100, support_size => 2000, seed => 1), pricing.use_view_pricing('view'),
           pricing.use_provenance_pricing('provenance'), pricing.use_tuple_pricing('tuple');
    SELECT pricing.allow(name, 'buyer'), pricing.alter_dataset(name, min_price => 0, floor => 0.5) FROM pricing.datasets" >/dev/null
as buyer "SELECT pricing.buy(format('SELECT * FROM %s WHERE id <= 20', t)) FROM pricing.datasets, unnest(tables) AS t" >/dev/null

as seller "UPDATE feed SET rent = 1 WHERE id = 3"
load
expect '{3,21}'
as seller "UPDATE feed SET rent = 2 WHERE id = 4"
load --full-refresh
expect '{3,4,21}'
