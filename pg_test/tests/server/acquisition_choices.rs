//! The default objective recommends the join that anyone would make, and each join once.

use pg_test::{Database, data, tpch};

/// Each option as its conditions' columns in alphabetical order, and its rows.
fn options(db: &mut Database, source: &str, target: &str, rest: &str) -> Vec<String> {
    db.lines(&format!(
        r"SELECT (SELECT string_agg(pair, ' ' ORDER BY pair) FROM regexp_matches(join_query, 't\d\.(\w+) = t\d\.(\w+)', 'g') AS m,
                         concat(least(m[1], m[2]), '=', greatest(m[1], m[2])) AS pair), join_rows
          FROM pricing.recommend('{{{target}}}', 1000000, '{{{source}}}'{rest}) ORDER BY rank"
    ))
}

#[track_caller]
fn assert_first(db: &mut Database, [a, b]: [&str; 2], join: &str) {
    for (source, target, search) in [(a, b, "auto"), (b, a, "auto"), (a, b, "mcmc")] {
        let found = options(db, source, target, &format!(", search => '{search}'"));
        assert!(found[0].starts_with(join), "{source} by {target}, {search}: {found:?}");
    }
}

fn on_sale(set: &str, setup: &str, tables: &str) -> Option<Database> {
    let folder = data::folder(set)?;
    let mut db = Database::new("SET jit = off");
    db.load(&folder.join("load.sql"));
    db.run(setup);
    db.sell("d", tables, 100);
    db.run("SELECT pricing.build_join_graph('d')");
    Some(db)
}

#[test]
fn on_world_the_foreign_keys_come_first() {
    let key = "ALTER TABLE city ADD FOREIGN KEY (countrycode) REFERENCES country";
    let Some(mut db) = on_sale("world", key, "city,country,countrylanguage") else { return };
    for country in ["continent", "region", "governmentform", "gnp", "lifeexpectancy"] {
        for city in ["city.population", "district"] {
            assert_first(&mut db, [city, country], "code=countrycode|4079");
        }
        for language in ["isofficial", "percentage", "language"] {
            assert_first(&mut db, [language, country], "code=countrycode|984");
        }
    }
    // The capitals, and a few cities as large as some country, are no more for having languages.
    for city in ["city.population", "district"] {
        for language in ["isofficial", "percentage", "language"] {
            assert_first(&mut db, [city, language], "countrycode=countrycode|30670");
        }
    }
    // No way leads through the languages, and the same few rows are not there twice.
    let all = options(&mut db, "city.population", "continent", ", top => 100");
    assert_eq!(all[..2], ["code=countrycode|4079", "capital=id|232"]);
    assert!(all.iter().all(|option| !option.contains("countrycode=countrycode")), "{all:?}");
    let raw = options(&mut db, "city.population", "continent", ", objective => 'correlation'");
    assert!(raw.iter().all(|option| option.contains("name=name")), "{raw:?}");
}

#[test]
fn on_club_the_bookings_join_members_and_facilities() {
    let tables = "cd.bookings,cd.facilities,cd.members";
    // A column that two tables have by accident, and whose values meet.
    let floors = "ALTER TABLE cd.members ADD floor int; UPDATE cd.members SET floor = memid % 3;
                  ALTER TABLE cd.facilities ADD floor int; UPDATE cd.facilities SET floor = facid % 3";
    for setup in ["SELECT", floors] {
        let Some(mut db) = on_sale("club", setup, tables) else { return };
        assert_first(&mut db, ["slots", "name"], "facid=facid|4044");
        assert_first(&mut db, ["slots", "zipcode"], "memid=memid|4044");
        assert_first(&mut db, ["surname", "name"], "facid=facid memid=memid|4044");
        assert_first(&mut db, ["membercost", "zipcode"], "facid=facid memid=memid|4044");
    }
}

/// Its columns are independent, so only chance tells its joins apart by their correlations.
#[test]
fn on_tpch_the_shortest_way_along_the_keys_comes_first() {
    let mut db = Database::new("SET jit = off");
    tpch::load(&mut db, 0.005);
    db.run(
        "ALTER TABLE nation ADD FOREIGN KEY (n_regionkey) REFERENCES region;
         ALTER TABLE supplier ADD FOREIGN KEY (s_nationkey) REFERENCES nation;
         ALTER TABLE customer ADD FOREIGN KEY (c_nationkey) REFERENCES nation;
         ALTER TABLE partsupp ADD FOREIGN KEY (ps_partkey) REFERENCES part, ADD FOREIGN KEY (ps_suppkey) REFERENCES supplier;
         ALTER TABLE orders ADD FOREIGN KEY (o_custkey) REFERENCES customer;
         ALTER TABLE lineitem ADD FOREIGN KEY (l_orderkey) REFERENCES orders, ADD FOREIGN KEY (l_partkey) REFERENCES part,
             ADD FOREIGN KEY (l_suppkey) REFERENCES supplier, ADD FOREIGN KEY (l_partkey, l_suppkey) REFERENCES partsupp",
    );
    db.sell("d", tpch::TABLES, 100);
    // Whole tables, and samples of the larger ones.
    for min_rows in [50_000, 3000] {
        db.run(&format!("SELECT pricing.build_join_graph('d', min_rows => {min_rows})"));
        for (attributes, join) in [
            (["o_totalprice", "c_mktsegment"], "c_custkey=o_custkey|"),
            (["c_acctbal", "n_name"], "c_nationkey=n_nationkey|"),
            (["l_quantity", "p_brand"], "l_partkey=p_partkey|"),
            (["l_shipmode", "o_orderpriority"], "l_orderkey=o_orderkey|"),
            (["s_acctbal", "r_name"], "n_nationkey=s_nationkey n_regionkey=r_regionkey|"),
            (
                ["o_totalprice", "r_name"],
                "c_custkey=o_custkey c_nationkey=n_nationkey n_regionkey=r_regionkey|",
            ),
        ] {
            assert_first(&mut db, attributes, join);
        }
    }
}

fn made_up(setup: &str, tables: &str) -> Database {
    let mut db = Database::new(setup);
    db.sell("d", tables, 20);
    db.run("SELECT pricing.build_join_graph('d')");
    db
}

#[test]
fn a_real_correlation_beats_a_declared_key_but_chance_does_not() {
    let mut db = made_up(
        "SELECT setseed(0.3);
         CREATE TABLE a AS SELECT n AS id, n AS code, (n % 4)::text AS x FROM generate_series(0, 399) n; ALTER TABLE a ADD PRIMARY KEY (id);
         CREATE TABLE b AS SELECT (row_number() OVER (ORDER BY random()))::int - 1 AS owner, n AS code, n % 4 AS tied, n AS serial
         FROM generate_series(0, 399) n; ALTER TABLE b ADD FOREIGN KEY (owner) REFERENCES a",
        "a,b",
    );
    assert_eq!(options(&mut db, "x", "tied", "")[..2], ["code=code|400", "id=owner|400"]);
    // A value for each row tells all of x under any join, and so nothing.
    assert_eq!(options(&mut db, "x", "serial", "")[..2], ["id=owner|400", "code=code|400"]);
}

#[test]
fn a_few_rows_cover_no_more_for_being_multiplied() {
    let mut db = made_up(
        "CREATE TABLE land AS SELECT n AS code, n AS seat FROM generate_series(0, 39) n; ALTER TABLE land ADD PRIMARY KEY (code);
         CREATE TABLE town AS SELECT n AS id, n % 40 AS land, hashint4(n) & 255 AS size FROM generate_series(0, 999) n;
         CREATE TABLE crop AS SELECT n % 40 AS land, n % 7 AS kind FROM generate_series(0, 399) n;
         ALTER TABLE town ADD PRIMARY KEY (id), ADD FOREIGN KEY (land) REFERENCES land;
         ALTER TABLE land ADD FOREIGN KEY (seat) REFERENCES town; ALTER TABLE crop ADD FOREIGN KEY (land) REFERENCES land",
        "land,town,crop",
    );
    assert_eq!(
        options(&mut db, "size", "kind", "")[..2],
        ["land=land|10000", "code=land id=seat|400"]
    );
}

#[test]
fn a_budget_that_leaves_only_an_accident_brings_a_notice() {
    let mut db = Database::new(
        "CREATE TABLE a AS SELECT n AS id, n % 3 AS x, n AS size FROM generate_series(1, 500) n; ALTER TABLE a ADD PRIMARY KEY (id);
         CREATE TABLE b AS SELECT id AS a, id % 5 AS y, 490 + id AS size FROM a; ALTER TABLE b ADD FOREIGN KEY (a) REFERENCES a",
    );
    db.sell("d", "a,b", 500);
    db.run(
        "SELECT pricing.set_price_point('d', 'SELECT a FROM b', 90), pricing.build_join_graph('d')",
    );
    for (budget, rows, is_accident) in [(100, "500", false), (50, "10", true)] {
        db.notices();
        let first =
            format!("SELECT join_rows FROM pricing.recommend('{{x,y}}', {budget}, top => 1)");
        assert_eq!(db.value(&first), rows);
        assert_eq!(db.notices().concat().contains("may be meaningless"), is_accident);
    }
}

#[test]
fn a_small_table_is_looked_up_in_a_large_one_and_not_multiplied_by_it() {
    let mut db = made_up(
        "CREATE TABLE sale AS SELECT n AS id, n % 100 AS till, n % 7 AS day FROM generate_series(1, 5000) n; ALTER TABLE sale ADD PRIMARY KEY (id);
         CREATE TABLE refund AS SELECT n * 11 AS sale, n % 20 AS till, n % 3 AS reason FROM generate_series(1, 100) n;
         ALTER TABLE refund ADD FOREIGN KEY (sale) REFERENCES sale;
         CREATE TABLE mine AS SELECT sale AS id, till, reason AS mood FROM refund",
        "sale,refund",
    );
    assert_first(&mut db, ["reason", "day"], "id=sale|100");
    assert_eq!(options(&mut db, "mood", "day", ", '{mine}'")[0], "id=id|100");
}

#[test]
fn one_join_is_listed_once_however_it_is_spelled_or_sampled() {
    let table = |name: &str| {
        format!(
            "CREATE TABLE {name} AS SELECT n AS k, n % 5 AS {name}_value FROM generate_series(1, 3000) n;"
        )
    };
    let mut db = made_up(&["a", "b", "c"].map(table).concat(), "a,b,c");
    for min_rows in [50_000, 1000] {
        db.run(&format!("SELECT pricing.build_join_graph('d', min_rows => {min_rows})"));
        let mut count = |rest: &str| options(&mut db, "a_value", "b_value,c_value", rest).len();
        assert_eq!([count(""), count(", objective => 'correlation'")], [1, 3]);
    }
}
