//! The lists of pure and impure functions cover this PostgreSQL, and admission follows them.

use std::collections::HashSet;

use pg_test::database::{price_of, project_root};
use pg_test::{Database, skipped_without};

use crate::company;

/// The key of each function that a query could call, or that is part of an aggregate.
const KEYS: &str = "
    SELECT DISTINCT CASE lanname
        WHEN 'internal' THEN prosrc
        WHEN 'c' THEN regexp_replace(probin, '.*/', '') || ':' || prosrc
        ELSE format('%s(%s)', proname, (SELECT string_agg(typname, ',' ORDER BY place)
                                        FROM unnest(proargtypes) WITH ORDINALITY AS a (oid, place) JOIN pg_type USING (oid)))
    END
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
    WHERE provolatile <> 'v' AND prokind <> 'a' AND pronamespace <> 'pricing'::regnamespace
      AND (lanname IN ('internal', 'c') OR pronamespace = 'pg_catalog'::regnamespace)
      AND ('internal'::regtype <> ALL (proargtypes) OR EXISTS (
          SELECT FROM pg_aggregate WHERE p.oid IN (aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn,
                                                   aggmtransfn, aggminvtransfn, aggmfinalfn)))";

/// The modules of PostgreSQL 15 to 18 that have a function which is not volatile.
const CONTRIB: &str = "amcheck bloom btree_gin btree_gist citext cube dblink dict_int dict_xsyn earthdistance file_fdw
    fuzzystrmatch hstore intagg intarray isn lo ltree pageinspect pg_buffercache pg_freespacemap pg_logicalinspect
    pg_prewarm pg_stat_statements pg_surgery pg_trgm pg_visibility pg_walinspect pgcrypto pgrowlocks pgstattuple
    postgres_fdw seg sslinfo tablefunc tsm_system_rows tsm_system_time unaccent uuid-ossp xml2";

fn listed(file: &str) -> HashSet<String> {
    let text = std::fs::read_to_string(project_root().join("src/pg/purity").join(file)).unwrap();
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    lines.flat_map(str::split_whitespace).map(str::to_owned).collect()
}

#[test]
fn every_function_of_this_postgresql_is_classified_once() {
    let mut db = Database::new("");
    for module in db.lines("SELECT name FROM pg_available_extensions") {
        if CONTRIB.split_whitespace().any(|known| known == module) {
            db.run(&format!(r#"CREATE EXTENSION IF NOT EXISTS "{module}" CASCADE"#));
        }
    }
    let (pure, impure, keys) = (listed("pure.txt"), listed("impure.txt"), db.lines(KEYS));
    assert!(keys.len() > 1500, "{}", keys.len());
    let unclear: Vec<&String> =
        keys.iter().filter(|key| pure.contains(*key) == impure.contains(*key)).collect();
    assert!(
        unclear.is_empty(),
        "read their source, and list each in one file of src/pg/purity: {unclear:?}"
    );
}

#[test]
fn being_immutable_or_having_a_harmless_namesake_is_not_enough() {
    let mut db = company(100);
    db.run(
        "CREATE TABLE hashed (n int) PARTITION BY HASH (n);
         CREATE FUNCTION disguised(xid) RETURNS int IMMUTABLE LANGUAGE internal AS 'xid_age';
         CREATE FUNCTION clock() RETURNS timestamptz IMMUTABLE LANGUAGE internal AS 'clock_timestamp'",
    );
    let hashed = db.value("SELECT 'hashed'::regclass::oid");
    let partition_test = format!("satisfies_hash_partition({hashed}, 2, 0, id)");
    for expr in
        [&partition_test, "age('3'::xid)", "disguised('3')", "clock()", "ts_parse(3722, name)"]
    {
        let error = db.fails("42501", &price_of(&format!("SELECT {expr} FROM team")));
        assert!(error.message().starts_with("function "), "{expr}: {error}");
    }
    db.fails("42501", "SELECT pricing.allow_function('d', 'disguised(xid)')");
    assert!(db.price("SELECT age(hired, date '2030-01-01') FROM staff") > 0.0);
}

#[test]
fn a_hash_partition_can_be_named_though_its_test_cannot() {
    let mut db = Database::new(
        "CREATE TABLE t (id int, v int) PARTITION BY HASH (id);
         CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO t SELECT n, n % 3 FROM generate_series(1, 20) n",
    );
    db.sell("d", "t", 40);
    let mut buyer = db.buyer("d", 100.0);
    let id = buyer.buy("TABLE t0");
    assert_eq!(buyer.answer(id).len(), db.rows("TABLE t0").len());
    let test =
        format!("satisfies_hash_partition({}, 2, 0, id)", db.value("SELECT 't'::regclass::oid"));
    for query in
        [format!("SELECT {test} FROM t0"), format!("SELECT FROM (SELECT {test} FROM t) x, t0")]
    {
        buyer.fails("42501", &price_of(&query));
    }
}

#[test]
fn no_query_makes_a_value_that_prints_as_a_name_from_the_catalog() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, source regclass, language regconfig, body text);
         INSERT INTO t VALUES (1, 'pg_class', 'english', 'running'), (2, 'pg_proc', 'simple', 'running');
         CREATE DOMAIN table_name AS regclass; CREATE TYPE roles AS RANGE (SUBTYPE = regrole)",
    );
    db.sell("d", "t", 10);
    for expr in [
        "format('%s', 10::oid::regrole)",
        "concat(id::regclass)",
        "'t'::regclass",
        "'{t}'::regclass[]",
        "id::table_name",
        "roles_multirange()",
        "to_tsvector(id::regconfig, body)",
        "(SELECT x FROM json_to_record('{\"x\": \"t\"}') AS (x regclass))::oid",
        "json_populate_record(NULL::pg_am, '{\"amhandler\": \"now\"}')",
        "json_populate_record(t, '{\"source\": \"pg_am\"}')",
        "json_populate_record(ROW('english'::regconfig), '{\"f1\": \"simple\"}')",
        "(SELECT json_populate_record(r, '{}') FROM (SELECT source) AS r)",
        "makeaclitem(10, 10, 'SELECT', false)",
        "source::text",
    ] {
        let error = db.fails("42501", &price_of(&format!("SELECT {expr} FROM t")));
        assert!(error.message().starts_with("type "), "{expr}: {error}");
    }
    // What the seller has stored is for sale.
    let mut buyer = db.buyer("d", 100.0);
    let id =
        buyer.buy("SELECT source, to_tsvector(language, body)::text AS words FROM t WHERE id = 1");
    assert_eq!(buyer.answer(id), [r#"{"source":"pg_class","words":"'run':1"}"#]);
}

#[test]
fn a_contrib_function_that_keeps_state_is_refused() {
    if skipped_without("isn") {
        return;
    }
    let mut db = company(10);
    db.run("CREATE EXTENSION isn");
    for expr in ["isn_weak(salary > 25)", "isn_weak()"] {
        db.fails("42501", &price_of(&format!("SELECT {expr} FROM staff")));
    }
    db.fails("42501", "SELECT pricing.allow_function('d', 'isn_weak(bool)')");
    assert!(db.price("SELECT name FROM staff WHERE is_valid('978-0-393-04002-9'::isbn13)") > 0.0);
}
