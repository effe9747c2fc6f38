//! Markets of many tables with planted correlations, for data acquisition.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use pg_test::{Session, tpch};

/// A number from 0 up to `size` that looks random, and depends on the value and the salt alone.
fn scatter(value: &str, salt: usize, size: usize) -> String {
    format!("((hashint8extended(({value})::bigint, {salt}) & 2147483647) % {size})::int")
}

/// The value in about `percent` of the rows, and otherwise noise.
fn mostly(value: &str, row: &str, salt: usize, percent: usize, size: usize) -> String {
    format!(
        "CASE WHEN {} < {percent} THEN {value} ELSE {} END",
        scatter(row, salt, 100),
        scatter(row, salt + 1000, size)
    )
}

/// TPC-H with its foreign keys declared as joins, as section 6.1 of the paper changes it: 30% of
/// the rows of the six larger tables get values that break their dependencies, and three pairs of
/// tables get a join attribute more. Its columns are independent, so those attributes follow the
/// ones that the requests ask about, some closely and some loosely.
pub fn dirty_tpch(session: &mut Session, scale: f64) {
    tpch::load(session, scale);
    let keys = (10_000.0 * scale) as usize / 20 * 20;
    // A key that tells which of five classes a row is in, more or less reliably.
    let key = |class: &str, row: &str, salt: usize, percent: usize| {
        mostly(
            &format!("({class})::int % 5 + 5 * {}", scatter(row, salt + 500, keys / 5)),
            row,
            salt,
            percent,
            keys,
        )
    };
    let (segment, region, price) =
        ("ascii(c_mktsegment) / 2", "s_nationkey", "o_totalprice / 80000");
    let tables = [
        (
            "customer",
            "c_custkey",
            "c_nationkey",
            25,
            vec![
                ("h1", key(segment, "c_custkey", 1, 90)),
                ("h2", key(segment, "c_custkey", 2, 60)),
            ],
        ),
        (
            "supplier",
            "s_suppkey",
            "s_nationkey",
            25,
            vec![("h1", key(region, "s_suppkey", 3, 80)), ("h3", key(region, "s_suppkey", 4, 70))],
        ),
        (
            "orders",
            "o_orderkey",
            "o_shippriority",
            3,
            vec![("h2", key(price, "o_orderkey", 5, 85))],
        ),
        ("part", "p_partkey", "p_size", 50, vec![("h3", key("ascii(p_type)", "p_partkey", 6, 75))]),
        ("partsupp", "ps_partkey * 7 + ps_suppkey", "ps_availqty", 9999, vec![]),
        ("lineitem", "l_orderkey * 7 + l_linenumber", "l_quantity", 50, vec![]),
    ];
    for (table, row, column, size, added) in tables {
        let mut changes = vec![format!("{column} = {}", mostly(column, row, 7, 70, size))];
        for (name, value) in added {
            session.run(&format!("ALTER TABLE {table} ADD {name} int"));
            changes.push(format!("{name} = {value}"));
        }
        session.run(&format!("UPDATE {table} SET {}", changes.join(", ")));
    }
    session.run("VACUUM (FULL, ANALYZE)");
    session.sell("market", tpch::TABLES, 10_000);
    for (table, columns, other, keys) in [
        ("nation", "n_regionkey", "region", "r_regionkey"),
        ("supplier", "s_nationkey", "nation", "n_nationkey"),
        ("customer", "c_nationkey", "nation", "n_nationkey"),
        ("partsupp", "ps_partkey", "part", "p_partkey"),
        ("partsupp", "ps_suppkey", "supplier", "s_suppkey"),
        ("orders", "o_custkey", "customer", "c_custkey"),
        ("lineitem", "l_orderkey", "orders", "o_orderkey"),
        ("lineitem", "l_partkey,l_suppkey", "partsupp", "ps_partkey,ps_suppkey"),
    ] {
        session.run(&format!(
            "SELECT pricing.declare_join('{table}', '{{{columns}}}', '{other}', '{{{keys}}}')"
        ));
    }
}

const GENERATED_TABLES: usize = 29;

/// Tables `t0` to `t28`, with up to a million rows at scale 1. Each refers to the fourth before it,
/// and to some of those between, by their keys. A row has one of eight hidden classes, which its
/// value `v<n>` and its references mostly follow.
pub fn generated(session: &mut Session, scale: f64) {
    let mut random = ChaCha8Rng::seed_from_u64(29);
    let size = |table: usize| {
        ((400.0 * 2500_f64.powf(table as f64 / 28.0) * scale) as usize / 8).max(5) * 8
    };
    for table in 0..GENERATED_TABLES {
        let mut columns = vec![
            format!("n AS k{table}"),
            format!("{} AS v{table}", mostly("n % 8", "n", table, 70, 8)),
        ];
        let others = (table.saturating_sub(3)..table).filter(|_| random.random_bool(0.5));
        let parents: Vec<usize> = table.checked_sub(4).into_iter().chain(others).collect();
        for parent in parents {
            let salt = 100 * table + parent;
            let same_class = format!("n % 8 + 8 * {}", scatter("n", salt + 5000, size(parent) / 8));
            columns.push(format!(
                "{} AS k{parent}",
                mostly(&same_class, "n", salt, random.random_range(60..100), size(parent))
            ));
        }
        session.run(&format!(
            "CREATE TABLE t{table} AS SELECT {} FROM generate_series(0, {} - 1) n; ALTER TABLE t{table} ADD PRIMARY KEY (k{table})",
            columns.join(", "),
            size(table)
        ));
    }
    session.run("VACUUM ANALYZE");
    session.sell(
        "market",
        &(0..GENERATED_TABLES).map(|table| format!("t{table}")).collect::<Vec<_>>().join(","),
        10_000,
    );
}
