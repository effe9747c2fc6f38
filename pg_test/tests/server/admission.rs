//! Queries as people type them, and those that have no price.

use pg_test::database::price_of;
use postgres::error::ErrorPosition;

use crate::company;

#[test]
fn spelling_does_not_matter() {
    let mut db = company(200);
    db.run(
        "CREATE VIEW everyone AS SELECT * FROM staff; CREATE VIEW nested AS TABLE everyone;
            CREATE TEMP VIEW mine AS SELECT s.* FROM nested s",
    );
    let expected = db.conflicts("SELECT * FROM staff");
    assert_eq!(expected.len(), 100);
    for query in [
        "TABLE staff;",
        "\u{feff}select *\r\nfrom STAFF -- all of them\r\n;\r\n",
        "  /* a /* nested */ comment; */ (SeLeCt \"staff\".* FrOm ONLY public.staff) ; ; ",
        "SELECT * FROM mine",
        "SELECT * FROM staff WHERE hired < current_date + 3650 AND now() > '2000-01-01' AND name <> E'\\\\' AND name <> $$'$$",
        "WITH staff AS (TABLE public.staff), unused AS (SELECT 1) TABLE staff",
    ] {
        assert_eq!(db.conflicts(query), expected, "{query:?}");
    }
}

#[test]
fn common_functions_and_syntax_are_priced() {
    let mut db = company(200);
    for expr in [
        "to_char(hired, 'YYYY-MM') || format('%s', bonus) || concat_ws('-', name, team)",
        "extract(epoch FROM hired::timestamptz AT TIME ZONE 'Asia/Tokyo') + date_part('dow', date_trunc('week', hired))",
        "(hired, hired + 9) OVERLAPS (date '2020-01-05', interval '1 day')",
        "substring(name FROM 2 FOR 1) || trim(BOTH 'a' FROM name) || overlay(name PLACING 'x' FROM 1) || position('n' IN name)",
        "name SIMILAR TO '%(n|o)%' AND name ~* '^A' AND name IS NFC NORMALIZED",
        "jsonb_build_object('n', name, 's', ARRAY[salary]) #>> '{s,0}'",
        "jsonb_path_query_first(to_jsonb(s), '$.salary ? (@ > 25)')",
        "(ARRAY[salary, team, boss])[2:3] || array_length(string_to_array(name, 'n'), 1)",
        "greatest(salary, 25) + nullif(team, 2) + sqrt(salary) + make_interval(days => salary)::text::interval::time::text::char(1)::int",
        "to_tsvector('simple', name) @@ plainto_tsquery('simple', 'ann')",
        "(salary, name) IS DISTINCT FROM (30, 'bob') AND salary BETWEEN SYMMETRIC 40 AND 10",
        "xmlelement(NAME person, xmlattributes(name), salary)",
        "(SELECT (e).value FROM (SELECT jsonb_each(jsonb_build_object('k', salary)) AS e) x)",
        "(SELECT v FROM xmltable('/a' PASSING xmlelement(NAME a, salary) COLUMNS v int PATH '.'))",
    ] {
        if expr.contains("xml") && !pg_test::server_has("libxml") {
            continue;
        }
        let query = format!("SELECT id, {expr} FROM staff s");
        assert!(db.price(&query) > 0.0 && db.is_batched(&query), "{query}");
    }
}

#[test]
fn a_query_that_reads_no_table_is_free() {
    let mut db = company(10);
    db.run("SELECT pricing.alter_dataset('d', min_price => 1)");
    assert_eq!(
        (db.price("SELECT 1"), db.price("VALUES (1), (2)"), db.bundle_price(&[])),
        (0.0, 0.0, 0.0)
    );
    assert_eq!(db.price("SELECT FROM staff"), 1.0);
}

#[test]
fn only_one_read_only_select_has_a_price() {
    let mut db = company(10);
    db.run("CREATE VIEW locking AS SELECT * FROM staff FOR SHARE; CREATE TABLE heir () INHERITS (team)");
    for (query, named) in [
        ("DELETE FROM staff", "DELETE"),
        ("INSERT INTO team VALUES (9, 'x') RETURNING *", "INSERT"),
        ("DROP TABLE staff", "DROP TABLE"),
        ("EXPLAIN ANALYZE TABLE staff", "EXPLAIN"),
        ("SELECT * INTO copied FROM staff", "SELECT INTO"),
        ("WITH gone AS (DELETE FROM staff RETURNING *) TABLE gone", "writes"),
        ("TABLE staff; TABLE staff", "several statements"),
        ("SELECT * FROM staff FOR UPDATE", "FOR UPDATE"),
        ("SELECT (SELECT 1 FROM locking LIMIT 1)", "FOR SHARE"),
        ("SELECT * FROM staff TABLESAMPLE SYSTEM (50 * random())", "TABLESAMPLE"),
        ("SELECT ctid FROM staff", "system column"),
        ("SELECT current_user FROM staff", "current role"),
        ("TABLE team", "inherit"),
    ] {
        let error = db.fails("0A000", &price_of(query));
        assert!(error.message().contains(named), "{query}: {error}");
    }
    for query in ["", " ; -- nothing"] {
        db.fails("22023", &price_of(query));
    }
    assert_eq!(db.value("SELECT count(*) FROM staff"), "8");
}

#[test]
fn functions_that_could_read_something_else_are_refused() {
    let mut db = company(10);
    db.run(
        "CREATE FUNCTION peek(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT max(salary) FROM public.staff';
         CREATE FUNCTION peek(int, int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.peek(1)';
         CREATE FUNCTION is_top(int, int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 = public.peek(1)';
         CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = is_top);
         CREATE AGGREGATE spy(int) (SFUNC = peek, STYPE = int);
         CREATE DOMAIN small AS int CHECK (VALUE < peek(1)); CREATE TYPE holder AS (n small);
         CREATE VIEW lucky AS SELECT * FROM team WHERE random() < 0.5",
    );
    for expr in [
        "random()",
        "clock_timestamp()",
        "(SELECT count(*) FROM lucky)",
        "peek(id)",
        "id === 1",
        "id === ANY ('{1}')",
        "spy(id) OVER ()",
        "id::small",
        "'{1}'::small[]",
        "json_populate_record(NULL::holder, '{\"n\": 1}')",
        "query_to_xml('TABLE staff', true, true, '')",
        "table_to_xml('staff', true, true, '')",
        "current_setting('data_directory')",
        "pg_read_file('postgresql.conf')",
        "pg_relation_size('staff')",
        "name::regclass",
        "name::regrole",
        "pricing.price_query('TABLE staff')",
    ] {
        db.fails("42501", &price_of(&format!("SELECT {expr} FROM team")));
    }
}

#[test]
fn tables_outside_a_dataset_are_refused() {
    let mut db = company(10);
    db.run("CREATE TABLE secret (a int); CREATE VIEW through AS TABLE secret; CREATE MATERIALIZED VIEW copied AS TABLE staff;
            CREATE SEQUENCE counter");
    for table in
        ["secret", "through", "copied", "counter", "pg_class", "pricing.neighbor", "pg_stats"]
    {
        db.fails("42501", &price_of(&format!("SELECT * FROM staff WHERE EXISTS (TABLE {table})")));
    }
}

#[test]
fn errors_point_into_the_users_text() {
    let mut db = company(10);
    for (query, state, position) in [
        ("SELECT 'é', nme FROM staff", "42703", 13),
        ("SELECT * FORM staff", "42601", 10),
        ("TABLE nothing", "42P01", 7),
    ] {
        let error = db.fails(state, &price_of(query));
        assert_eq!(
            error.position(),
            Some(&ErrorPosition::Internal { position, query: query.into() })
        );
    }
    assert_eq!(db.fails("22012", "SELECT 1 / 0").position(), None);
    db.fails("42P02", &price_of("SELECT * FROM staff WHERE id = $1"));
}

#[test]
fn the_syntax_of_later_versions_is_priced_or_refused_by_name() {
    let mut db = company(60);
    let version = db.number("SHOW server_version_num") as usize / 10_000;
    let queries = [
        (
            16,
            "SELECT JSON_OBJECT('n': name, 's': salary), JSON_ARRAY(bonus, team ABSENT ON NULL)::text FROM staff WHERE name IS NOT JSON",
        ),
        (
            16,
            "SELECT team, max(salary) FROM (SELECT * FROM staff WHERE salary > 1_0) GROUP BY ROLLUP (team)",
        ),
        (
            17,
            "SELECT JSON_VALUE(to_jsonb(s), '$.salary' RETURNING int), JSON_EXISTS(to_jsonb(s), '$.bonus ? (@ > $x)' PASSING team AS x) FROM staff s",
        ),
        (
            17,
            "SELECT v FROM staff s, JSON_TABLE(to_jsonb(s), '$' COLUMNS (v int PATH '$.salary')) j",
        ),
    ];
    let known: Vec<String> = queries
        .iter()
        .filter(|(since, _)| *since <= version)
        .map(|(_, query)| query.to_string())
        .collect();
    pg_test::oracle::check_each(&mut db, "d", &pg_test::oracle::cases(&known));
    db.fails(
        if version < 16 { "42883" } else { "0A000" },
        &price_of("SELECT JSON_ARRAYAGG(salary) FROM staff"),
    );
    if version >= 18 {
        db.run("CREATE TABLE v (id int PRIMARY KEY, a int, b int GENERATED ALWAYS AS (a * 2) VIRTUAL); INSERT INTO v VALUES (1, 1), (2, 5), (3, 7)");
        db.sell("v", "v", 20);
        pg_test::oracle::check_each(
            &mut db,
            "v",
            &pg_test::oracle::cases(&["SELECT sum(b) FROM v".to_owned()]),
        );
    }
}
