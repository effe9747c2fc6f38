//! Tables as people have them. Applying a neighbor has PostgreSQL check it.

use pg_test::{Database, oracle};

/// Sells the tables, and checks the queries and that the tables cost the price.
#[track_caller]
fn check(setup: &str, tables: &[&str], queries: &[&str]) -> Database {
    let mut db = Database::new(setup);
    let array: Vec<String> =
        tables.iter().map(|table| format!("\"{}\"", table.replace('"', "\\\""))).collect();
    db.sell("d", &array.join(","), 150);
    let whole: Vec<String> = tables.iter().map(|table| format!("SELECT * FROM {table}")).collect();
    let whole: Vec<&str> = whole.iter().map(String::as_str).collect();
    assert_eq!(db.bundle_price(&whole), 100.0);
    oracle::check_batched(&mut db, "d", &oracle::cases(&whole));
    oracle::check_each(&mut db, "d", &oracle::cases(queries));
    db
}

#[test]
fn no_key_and_duplicate_rows() {
    let mut db = check(
        "CREATE TABLE t (a int, b text); INSERT INTO t VALUES (1, 'x'), (1, 'x'), (1, 'x'), (2, 'y'), (2, NULL), (NULL, NULL);
         CREATE TABLE single (a int); INSERT INTO single VALUES (1), (1), (2)",
        &["t", "single"],
        &["SELECT DISTINCT * FROM t", "SELECT a, count(*) OVER (PARTITION BY b) FROM t", "SELECT b FROM t JOIN single USING (a) ORDER BY a LIMIT 4"],
    );
    let recursive =
        "WITH RECURSIVE r AS (SELECT a FROM t WHERE b = 'x' UNION SELECT t.a FROM r JOIN t ON t.a = r.a + 1)
                     SELECT count(*) FROM r JOIN t USING (a)";
    assert_eq!(oracle::check(&mut db, "d", &oracle::cases(&[recursive])).with_conflicts, 1);
}

#[test]
fn all_columns_in_the_key() {
    check(
        "CREATE TABLE edge (a int, b int, PRIMARY KEY (a, b)); INSERT INTO edge VALUES (1, 2), (1, 3), (2, 3), (3, 1), (4, 2);
         CREATE TABLE ids (id int PRIMARY KEY); INSERT INTO ids SELECT generate_series(1, 20)",
        &["edge", "ids"],
        &["SELECT a, count(*) FROM edge GROUP BY a", "SELECT max(id) FROM ids"],
    );
}

#[test]
fn one_row_no_rows_and_no_columns() {
    let mut db = check(
        "CREATE TABLE one (id int PRIMARY KEY, name text NOT NULL, total numeric); INSERT INTO one VALUES (1, 'x', 5);
         CREATE TABLE empty (a int); CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES;
         CREATE TABLE t (id int PRIMARY KEY, a int); INSERT INTO t VALUES (1, 1), (2, 2)",
        &["empty", "one", "t"],
        &["SELECT name FROM one", "SELECT t.id, t.a, e.a FROM t LEFT JOIN empty e USING (a)"],
    );
    assert_eq!(
        [db.price("TABLE one"), db.price("TABLE empty"), db.price("TABLE t")],
        [50.0, 0.0, 50.0]
    );
    db.fails("22023", "SELECT pricing.create_dataset('nothing', '{bare}', 1)");
}

#[test]
fn partitions_with_their_own_constraints_and_column_order() {
    let mut db = check(
        "CREATE TABLE p (id int, region text, n int, PRIMARY KEY (id, region)) PARTITION BY LIST (region);
         CREATE TABLE north PARTITION OF p FOR VALUES IN ('n');
         CREATE TABLE south (n int CHECK (n < 3) UNIQUE, region text NOT NULL, id int NOT NULL);
         ALTER TABLE p ATTACH PARTITION south FOR VALUES IN ('s');
         INSERT INTO p VALUES (1, 'n', 1), (2, 'n', 5), (3, 'n', NULL), (1, 's', 2), (2, 's', 0);
         CREATE TABLE log (k int, v int) PARTITION BY RANGE (k, v);
         CREATE TABLE low PARTITION OF log FOR VALUES FROM (0, 0) TO (1, 5);
         CREATE TABLE high PARTITION OF log FOR VALUES FROM (2, 3) TO (9, 9);
         INSERT INTO log VALUES (0, 9), (1, 1), (1, 4), (2, 4), (3, 1)",
        &["p", "log"],
        &["SELECT region, sum(n) FROM p GROUP BY 1", "SELECT s FROM south s", "SELECT count(*) FROM low"],
    );
    db.fails("22023", "SELECT pricing.create_dataset('part', '{north}')");
}

#[test]
fn names_that_need_quotes_and_dropped_columns() {
    check(
        r#"CREATE SCHEMA "Mon schéma";
           CREATE TABLE "Mon schéma"."order" (gone int, "ID" int PRIMARY KEY, "a ""b"" $1" text, "größe'" int CHECK ("größe'" > 0),
                                              also_gone text, c1 int UNIQUE, neighbor int, sign int, v1 int, slot int);
           ALTER TABLE "Mon schéma"."order" DROP gone, DROP also_gone;
           INSERT INTO "Mon schéma"."order" SELECT n, 'é' || n % 3, n % 4 + 1, n, n % 2, n % 3, n % 2, n % 3 FROM generate_series(1, 9) n;
           CREATE TABLE stage_0 (r int, s int); INSERT INTO stage_0 VALUES (1, 2), (2, 3)"#,
        &[r#""Mon schéma"."order""#, "stage_0"],
        &[
            r#"SELECT "a ""b"" $1", sum("größe'"), max(c1 + neighbor + sign) FROM "Mon schéma"."order" o JOIN stage_0 ON s = o.slot + 1 GROUP BY 1"#,
        ],
    );
}

#[test]
fn types_of_every_kind() {
    let citext = if pg_test::server_has("citext") {
        "CREATE EXTENSION citext;"
    } else {
        "CREATE DOMAIN citext AS text;"
    };
    check(
        &(citext.to_owned()
            + r#"
           CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad'); CREATE DOMAIN score AS int NOT NULL CHECK (VALUE < 10);
           CREATE DOMAIN feeling AS mood; CREATE TYPE pair AS (x int, y text);
           CREATE TABLE t (id int PRIMARY KEY, m mood, e feeling, s score, a int[], j json, b jsonb, f float8, p point, c pair,
                           u uuid, r int4range, i citext, v varchar(3), h char(4), w text COLLATE "POSIX", big text);
           INSERT INTO t SELECT n, (enum_range(NULL::mood))[n % 4], (enum_range(NULL::mood))[n % 3], n % 3,
               CASE n % 4 WHEN 0 THEN NULL WHEN 1 THEN '{}' ELSE ARRAY[n % 2, NULL] END,
               json_build_array(n % 3)::jsonb::json, jsonb_build_object('k', n % 2), (ARRAY[0.1, 'NaN', 'Infinity', 1e-300]::float8[])[n % 5],
               point(n % 2, 1), CASE WHEN n % 3 > 0 THEN ROW(n % 2, NULL)::pair END, md5((n % 3)::text)::uuid, int4range(0, n % 3),
               (ARRAY['a', 'b', 'c'])[n % 3 + 1], n % 2, n % 3, n % 2, (SELECT string_agg(md5((n % 2 * i)::text), '') FROM generate_series(1, 400) i)
           FROM generate_series(1, 9) n"#),
        &["t"],
        &[
            "SELECT m, e, a, b, f, c, count(*), sum(s) FROM t GROUP BY 1, 2, 3, 4, 5, 6",
            "SELECT u, r, i, v, h, w, max(m), min(a), max(s), max(f), count(DISTINCT big) FROM t GROUP BY 1, 2, 3, 4, 5, 6",
            "SELECT t.id, t.j, t.p, count(o.s) FROM t LEFT JOIN t o ON o.i = t.i AND o.s > t.s GROUP BY t.id",
            "SELECT t.id, o.s, o.e, ARRAY[o.s] FROM t LEFT JOIN t o ON o.m = t.m AND o.id > t.id",
            "SELECT id, (SELECT count(*) FROM t o WHERE o.j ->> 0 = t.j ->> 0 OR o.p ~= t.p OR o.a = t.a) FROM t",
            "SELECT id, (SELECT j FROM t o WHERE o.id = t.s), (SELECT c FROM t o WHERE o.id = t.s) FROM t",
            "SELECT j, p, rank() OVER (PARTITION BY a ORDER BY m) FROM t",
            "SELECT array_agg(s ORDER BY id), max(i) FROM t GROUP BY h",
        ],
    );
}

#[test]
fn equal_values_that_look_different() {
    if pg_test::skipped_without("citext") {
        return;
    }
    let mut db = Database::new(
        "CREATE EXTENSION citext; CREATE TABLE t (id int PRIMARY KEY, name citext, span interval);
         INSERT INTO t VALUES (1, 'Ann', '1 day'), (2, 'ann', '24 hours'), (3, 'BOB', '2 days'), (4, 'bob', '48 hours')",
    );
    db.sell("d", "t", 150);
    let cases = [
        oracle::Case::meaning(
            "SELECT DISTINCT name FROM t",
            r#"SELECT min(name::text COLLATE "C") FROM t GROUP BY name"#,
        ),
        oracle::Case::meaning(
            "SELECT min(span) FROM t",
            r#"SELECT * FROM (SELECT span FROM t ORDER BY span, span::text COLLATE "C" LIMIT 1) s"#,
        ),
        oracle::Case::meaning(
            "SELECT name FROM t ORDER BY name LIMIT 1",
            r#"SELECT name FROM t ORDER BY name, name::text COLLATE "C" LIMIT 1"#,
        ),
    ];
    oracle::check_each(&mut db, "d", &cases);
}

#[test]
fn names_like_the_generated_ones() {
    check(
        "CREATE TABLE c1 (tc1 int, c2 int); INSERT INTO c1 VALUES (1, 1), (2, 5), (3, 5);
         CREATE TABLE c2 (tc1 int, c2 int); INSERT INTO c2 VALUES (1, 9), (2, 2), (3, 4)",
        &["c1", "c2"],
        &["SELECT (SELECT max(c2) FROM c1) < (SELECT max(c2) FROM c2)"],
    );
}
