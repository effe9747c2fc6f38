//! The seller's report, and the calls that mend what it warns of.

use pg_test::{Database, MODELS, Session};

const TABLES: &str = r#"
    CREATE TABLE fact AS SELECT n AS id, n % 16 AS k, hashint4(n) & 255 AS x FROM generate_series(1, 4000) n;
    CREATE TABLE dim AS SELECT n AS id, 'name ' || n AS name FROM generate_series(0, 15) n;
    ALTER TABLE fact ADD PRIMARY KEY (id); ALTER TABLE dim ADD PRIMARY KEY (id);
    CREATE TABLE "it's {odd}" AS
    SELECT nullif(n % 3, 0) AS "a ""b", 'it''s \' || n % 4 AS "select", '{}'::json AS j, n % 5 * 1.5 AS "Sum"
    FROM generate_series(1, 60) n"#;

fn sold(arguments: &str) -> Database {
    let mut db = Database::new(TABLES);
    db.sell_by("support", "d", "fact,dim", &format!(", 100, seed => 1, {arguments}"));
    db
}

/// Runs the one remedy for such a warning, after which no line may have it.
#[track_caller]
fn mend(db: &mut Session, warning: &str) {
    let remedies = format!(
        "SELECT DISTINCT remedy FROM pricing.price_report('d') WHERE warning LIKE '%{warning}%'"
    );
    let remedy = db.value(&remedies);
    db.run(&remedy);
    assert_eq!(db.lines(&remedies), [""; 0], "{remedy}");
}

#[track_caller]
fn assert_prices_are_real(db: &mut Session) {
    let wrong = "SELECT query, price, warning FROM pricing.price_report('d')
                 WHERE price IS DISTINCT FROM pricing.price_query(query)";
    assert_eq!(db.lines(wrong), [""; 0]);
}

#[test]
fn every_model_reports_what_its_queries_cost() {
    for model in MODELS {
        let mut db = Database::new(TABLES);
        db.sell_under(model, "d", "fact,dim");
        let mut items =
            vec!["fact|table|", "fact|row|", "fact|average|x", "dim|table|", "dim|row|"];
        if model == "support" {
            items.splice(4..4, ["dim|column|id", "dim|column|name"]);
            items.splice(1..1, ["fact|column|id", "fact|column|k", "fact|column|x"]);
        }
        db.run("BEGIN READ ONLY");
        assert_eq!(
            db.lines("SELECT relation, item, attribute FROM pricing.price_report('d')"),
            items
        );
        assert_prices_are_real(&mut db);
        for query in db.lines("SELECT query FROM pricing.price_report('d') WHERE item = 'row'") {
            assert_eq!(db.rows(&query).len(), 1, "{query}");
        }
        db.run("COMMIT");
        db.buyer("d", 1.0).fails("42501", "SELECT * FROM pricing.price_report('d')");
    }
}

#[test]
fn names_and_values_stay_data() {
    let mut db = Database::new(TABLES);
    db.run(
        r#"CREATE SCHEMA s; CREATE TYPE s.mood AS ENUM ('it''s', 'b'); CREATE DOMAIN s.day AS date;
           CREATE TABLE s.t (m s.mood, d s.day, c char(3), v varchar(4), r real, PRIMARY KEY (m, d, c, v));
           INSERT INTO s.t VALUES ('it''s', '2020-02-01', 'a', 'b', 1), ('b', '2020-03-01', 'a', 'b', 2);
           CREATE TABLE empty (a int); CREATE TABLE documents AS SELECT to_json(n) AS j FROM generate_series(1, 3) n;
           SELECT pricing.create_dataset('d', ARRAY['"it''s {odd}"', 's.t', 'empty', 'documents']::regclass[]);
           SELECT pricing.use_support_pricing('d', 100, support_size => 300, seed => 1); SET DateStyle = 'German'"#,
    );
    assert_prices_are_real(&mut db);
    let lookups = db.lines("SELECT query FROM pricing.price_report('d') WHERE item = 'row'");
    assert_eq!(lookups.iter().map(|query| db.rows(query).len()).collect::<Vec<_>>(), [1, 1]);
    for remedy in db.lines("SELECT remedy FROM pricing.price_report('d') WHERE warning IS NOT NULL")
    {
        db.run(&format!("BEGIN; {remedy}; ROLLBACK"));
    }
}

#[test]
fn the_remedies_leave_no_warning_and_buyers_keep_what_they_own() {
    let mut db = sold("support_size => 200");
    let mut buyer = db.buyer("d", 1000.0);
    let owned = "SELECT * FROM fact WHERE id < 2000";
    buyer.buy(owned);
    mend(&mut db, "same share of the price");
    assert!(db.price("TABLE dim") < 1.0);
    mend(&mut db, "min_price makes a row cost");
    mend(&mut db, "this one number costs");
    assert!(db.price("SELECT avg(x) FROM fact") < db.price("SELECT id, x FROM fact") / 4.0);
    assert_eq!(
        db.lines("SELECT warning FROM pricing.price_report('d') WHERE warning IS NOT NULL"),
        [""; 0]
    );
    assert_eq!(buyer.quote(owned), 0.0);
}

#[test]
fn writes_a_missing_floor_and_a_weightless_column_are_mended() {
    let mut db = sold("support_size => 400, shares => 'size'");
    db.run("UPDATE fact SET x = x + 1 WHERE id % 2 = 0");
    mend(&mut db, "written since the last refresh");
    db.run("UPDATE fact SET id = -id");
    mend(&mut db, "out of date");
    db.run("SELECT pricing.remove_table('d', 'dim'), pricing.alter_dataset('d', floor => 0)");
    mend(&mut db, "without a floor");
    db.run(
        "SELECT pricing.add_table('d', 'dim'), pricing.fit_prices('d', '{TABLE fact}', '{100}')",
    );
    assert!(db.notices().concat().contains("of the neighbors without weight"));
    mend(&mut db, "no weight");
}

#[test]
fn a_table_without_terms_gets_the_call_that_gives_it_some() {
    for model in ["view", "provenance", "tuple"] {
        let mut db = Database::new(TABLES);
        db.sell_under(model, "d", "dim");
        db.run(r#"SELECT pricing.add_table('d', '"it''s {odd}"')"#);
        assert!(db.holds("EXISTS (SELECT FROM pricing.price_report('d') WHERE price IS NULL)"));
        mend(&mut db, "");
        assert_prices_are_real(&mut db);
        if model == "view" {
            db.run("SELECT pricing.drop_view_prices('dim', '{id}'), pricing.set_view_price('dim', '{name}', 2, '{name 1}')");
            mend(&mut db, "do not determine");
        } else {
            db.run("SELECT pricing.set_row_price('dim', '0')");
            mend(&mut db, "free");
        }
    }
}

#[test]
fn the_key_that_a_remedy_gives_holds_for_all_rows() {
    for model in ["provenance", "tuple"] {
        let mut db = Database::new(TABLES);
        db.sell_under(model, "d", "dim");
        for (name, columns) in [
            ("late", "least(n, 1100) AS a, n AS b"),
            ("nulls", "nullif(n % 40, 0) AS a, n / 40 AS b"),
            ("twins", "n % 3 AS id"),
            ("documents", "to_json(n) AS j"),
        ] {
            db.run(&format!(
                "CREATE TABLE {name} AS SELECT {columns} FROM generate_series(1, 1200) n;
                 SELECT pricing.add_table('d', '{name}')"
            ));
            mend(&mut db, "has no primary key");
            assert_eq!(db.price(&format!("TABLE {name}")), 1200.0, "{name} under {model}");
        }
    }
}

#[test]
fn a_lost_row_price_and_a_changed_key_each_get_their_own_call() {
    let mut db = Database::new(TABLES);
    db.sell_under("tuple", "d", "fact,dim");
    db.run("SELECT pricing.set_row_price('fact', 'x'); ALTER TABLE fact DROP x");
    mend(&mut db, "a column that was dropped");
    db.run("ALTER TABLE dim DROP CONSTRAINT dim_pkey");
    mend(&mut db, "has no primary key");
    assert_prices_are_real(&mut db);
}

#[test]
fn a_price_that_the_seller_meant_brings_no_warning() {
    let mut db = sold("support_size => 400");
    for (query, warning) in [("TABLE dim", "same share"), ("SELECT avg(x) FROM fact", "one number")]
    {
        let is_warned =
            format!("EXISTS (SELECT FROM pricing.price_report('d') WHERE warning ~ '{warning}')");
        assert!(db.holds(&is_warned), "{warning}");
        for call in ["set_price_points", "fit_prices"] {
            db.run(&format!("BEGIN; SELECT pricing.{call}('d', ARRAY['{query}'], '{{30}}')"));
            assert!(!db.holds(&is_warned), "{warning} after {call}");
            db.run("ROLLBACK");
        }
    }
}

#[test]
fn one_call_mends_a_minimum_that_is_above_the_price_of_a_table() {
    let mut db = sold("support_size => 400, shares => 'size'");
    db.run("SELECT pricing.remove_table('d', 'fact'); CREATE TABLE few AS SELECT * FROM fact LIMIT 200");
    db.run("SELECT pricing.add_table('d', 'few'), pricing.alter_dataset('d', min_price => 50)");
    for price in ["99.9", "100"] {
        db.run(&format!("BEGIN; SELECT pricing.set_price_point('d', 'TABLE few', {price})"));
        mend(&mut db, "min_price makes a row cost");
        db.run("ROLLBACK");
    }
}
