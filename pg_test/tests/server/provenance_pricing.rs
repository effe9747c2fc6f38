//! Provenance pricing as sellers and buyers meet it, and the examples of the paper by Shen et al.

use pg_test::Database;
use pg_test::database::price_of;

use crate::BOOKS_BALANCE;

const NAMES: &str = "SELECT DISTINCT name FROM r JOIN s USING (course)";

/// Tables 1 and 2. Row `t<n>` costs `n`.
fn school() -> Database {
    let mut db = Database::new(
        "CREATE TABLE r (id text PRIMARY KEY, name text, course text); CREATE TABLE s (id text PRIMARY KEY, course text, grade int, credit int);
         INSERT INTO r VALUES ('t1', 'John', '00602001'), ('t2', 'Tom', '03310117'), ('t3', 'James', '04110235'), ('t4', 'Tom', '05110208');
         INSERT INTO s VALUES ('t5', '00602001', 85, 2), ('t6', '00602001', 90, 2), ('t7', '03310117', 95, 3), ('t8', '05110208', 75, 1)",
    );
    db.sell_by("provenance", "d", "r,s", "");
    db.run(
        "SELECT pricing.set_row_price(t, 'substr(id, 2)::int') FROM unnest('{r,s}'::regclass[]) t",
    );
    db
}

fn items(db: &mut Database, query: &str) -> String {
    db.value(&format!(
        "SELECT string_agg(item, ' ') FROM pricing.explain_price($${query}$$) WHERE amount > 0"
    ))
}

#[test]
fn example_1_and_table_3() {
    assert_eq!(
        school().lines(&format!("SELECT * FROM pricing.provenance('{NAMES}')")),
        [
            r#"{"name":"John"}|{r(t1),s(t5),s(t6)}|[["r(t1)", "s(t5)"], ["r(t1)", "s(t6)"]]|r(t1) * s(t5) + r(t1) * s(t6)|{"name":["r(t1).name"]}"#,
            r#"{"name":"Tom"}|{r(t2),r(t4),s(t7),s(t8)}|[["r(t2)", "s(t7)"], ["r(t4)", "s(t8)"]]|r(t2) * s(t7) + r(t4) * s(t8)|{"name":["r(t2).name","r(t4).name"]}"#,
        ]
    );
}

#[test]
fn a_polynomial_has_powers_and_coefficients() {
    let mut db = school();
    let query = "SELECT DISTINCT a.name, 1 AS one FROM r a JOIN r b USING (name) WHERE name = 'Tom' UNION VALUES ('Ann', 1)";
    assert_eq!(
        db.lines(&format!("SELECT how_provenance, why_provenance, where_provenance -> 'one' FROM pricing.provenance($${query}$$)")),
        ["1|[[]]|[]", r#"r(t2)^2 + 2 * r(t2) * r(t4) + r(t4)^2|[["r(t2)"], ["r(t4)"]]|[]"#]
    );
    db.buyer("d", 0.0).fails("42501", "SELECT pricing.provenance('TABLE r')");
}

#[test]
fn example_2_each_minimal_provenance_can_be_the_cheapest() {
    let mut db = school();
    for (dear, cheapest) in [
        ("t4,t6", "r(t1) r(t2) s(t5) s(t7)"),
        ("t2,t6", "r(t1) r(t4) s(t5) s(t8)"),
        ("t4,t5", "r(t1) r(t2) s(t6) s(t7)"),
        ("t2,t5", "r(t1) r(t4) s(t6) s(t8)"),
    ] {
        db.run(&format!("SELECT pricing.set_row_price(t, $$CASE WHEN id = ANY ('{{{dear}}}') THEN 2 ELSE 1 END$$) FROM unnest('{{r,s}}'::regclass[]) t"));
        assert_eq!((db.price(NAMES), items(&mut db, NAMES).as_str()), (4.0, cheapest));
    }
    let explained = format!("SELECT relation, item, amount FROM pricing.explain_price('{NAMES}')");
    assert_eq!(db.buyer("d", 0.0).lines(&explained), ["r|2 rows|2.000000", "s|2 rows|2.000000"]);
}

#[test]
fn examples_5_to_7() {
    for (prices, witnesses, exact, approximate) in [
        ("1,1,1,1", "(1,1,2,2), (1,1,4,4), (2,3,4,4)", 3.0, None),
        ("3,4,5,6", "(1,1,4,4), (1,1,2,3), (2,1,2,2), (2,1,4,4), (3,2,3,3)", 12.0, Some(18.0)),
        (
            "10,10,9.99,10,9.99,10,9.99,10",
            "(1,1,2,2), (1,3,4,4), (2,1,2,2), (2,5,6,6), (3,1,2,2), (3,7,8,8)",
            20.0,
            Some(59.97),
        ),
    ] {
        let mut db = Database::new(&format!(
            "CREATE TABLE x (price numeric, id int PRIMARY KEY); INSERT INTO x SELECT * FROM unnest(ARRAY[{prices}]) WITH ORDINALITY"
        ));
        db.run("SELECT pricing.create_dataset('d', '{x}'); SELECT pricing.set_row_price('x', 'price'); SELECT pricing.use_provenance_pricing('d')");
        let query = format!(
            "SELECT DISTINCT t FROM (VALUES {witnesses}) w (t, i, j, k), x a, x b, x c WHERE (a.id, b.id, c.id) = (i, j, k)"
        );
        assert_eq!(db.price(&query), exact);
        match approximate {
            None => assert_eq!(items(&mut db, &query), "x(1) x(3) x(4)"),
            Some(price) => {
                db.run("SELECT pricing.use_provenance_pricing('d', method => 'approximate')");
                assert_eq!(db.price(&query), price);
            }
        }
    }
}

#[test]
fn other_operators_cost_the_rows_that_feed_them() {
    let mut db = school();
    db.run("CREATE VIEW passed AS SELECT * FROM s WHERE grade > 80");
    for (query, price) in [
        ("SELECT name FROM r JOIN s USING (course)", 33.0),
        ("SELECT DISTINCT credit FROM passed", 12.0),
        ("SELECT count(*) FROM passed", 18.0),
        ("SELECT count(*) FROM s WHERE grade > 99", 0.0),
        ("SELECT course, max(grade) FROM s GROUP BY 1 HAVING count(*) > 1", 11.0),
        ("SELECT credit, sum(grade) FROM s GROUP BY ROLLUP (1)", 26.0),
        ("SELECT count(*) FROM (SELECT DISTINCT name FROM r) x", 6.0),
        ("SELECT name, grade FROM r LEFT JOIN passed USING (course) WHERE name <> 'John'", 16.0),
        ("SELECT * FROM r FULL JOIN s ON r.id = s.id", 36.0),
        (
            "SELECT id FROM r WHERE name = 'John' AND 80 < (SELECT min(grade) FROM s WHERE s.course = r.course)",
            12.0,
        ),
        (
            "SELECT (SELECT grade FROM s WHERE s.course = r.course) FROM r WHERE name <> 'John'",
            24.0,
        ),
        (
            "SELECT EXISTS (SELECT FROM s WHERE credit = 2), EXISTS (SELECT FROM s WHERE credit = 9)",
            5.0,
        ),
        (
            "SELECT * FROM (SELECT grade, rank() OVER (ORDER BY grade) FROM s) x WHERE rank = 2",
            13.0,
        ),
        (
            "SELECT * FROM (SELECT id, lead(grade) OVER (PARTITION BY credit ORDER BY id) FROM s) x WHERE id = 't5'",
            11.0,
        ),
        (
            "SELECT * FROM (SELECT id, sum(grade) OVER (ORDER BY id ROWS 1 PRECEDING) FROM s) x WHERE id = 't8'",
            15.0,
        ),
        ("SELECT DISTINCT ON (credit) grade FROM s ORDER BY credit, grade DESC", 21.0),
        ("SELECT name, grade FROM r JOIN s USING (course) LIMIT 2", 12.0),
        ("SELECT id FROM s ORDER BY grade LIMIT 1 OFFSET 1", 13.0),
        ("SELECT credit FROM s WHERE credit > 1 ORDER BY credit FETCH FIRST ROW WITH TIES", 11.0),
        ("SELECT unnest(ARRAY[grade, credit]) FROM passed", 18.0),
        ("SELECT 1", 0.0),
    ] {
        for shortcuts in [false, true] {
            db.run(&format!("SET pricing.force_shortcuts = {shortcuts}"));
            assert_eq!(db.price(query), price, "{query}");
            db.run(&format!("SELECT pricing.provenance($${query}$$)"));
        }
    }
    let recursion =
        "WITH RECURSIVE c (n) AS (SELECT 1 UNION SELECT credit FROM c, s WHERE credit > n) TABLE c";
    assert_eq!(db.price(recursion), 18.0);
    db.fails("0A000", &format!("SELECT pricing.provenance('{recursion}')"));
}

#[test]
fn norms_are_discounts_and_never_overflow() {
    let mut db = school();
    let (mut regular, mut favoured, query) =
        (db.buyer("d", 9.0), db.buyer("d", 9.0), "SELECT * FROM r WHERE id > 't2'");
    let role = favoured.value("SELECT current_user");
    db.run(&format!("SELECT pricing.set_buyer_norm('d', '{role}', 2)"));
    assert_eq!(
        [regular.quote(query), favoured.price(query), favoured.quote(query), db.quote(query)],
        [7.0, 7.0, 5.0, 7.0]
    );
    assert_eq!(
        (
            regular.lines("SELECT norm FROM pricing.buyer_norms").len(),
            favoured.value("SELECT norm FROM pricing.buyer_norms").as_str()
        ),
        (0, "2")
    );
    db.run(&format!("SELECT pricing.set_buyer_norm('d', '{role}', NULL)"));
    assert_eq!(favoured.quote(query), 7.0);
    db.run("SELECT pricing.set_row_price('r', 'substr(id, 2)::int * 1e14')");
    for norm in ["400", "1e300", "infinity"] {
        db.run(&format!("SELECT pricing.use_provenance_pricing('d', '{norm}')"));
        assert_eq!([db.price(query), db.price(NAMES)], [4e14, 2e14]);
    }
    for call in
        ["norm => 0.5", "norm => 'NaN'", "norm => NULL", "method => 'cheap'", "history => 'bitmap'"]
    {
        db.fails("22023", &format!("SELECT pricing.use_provenance_pricing('d', {call})"));
    }
}

#[test]
fn a_row_is_paid_for_again_only_when_it_has_changed() {
    let mut db = school();
    let mut buyer = db.buyer("d", 100.0);
    let purchase = buyer.buy(NAMES);
    assert_eq!(
        (buyer.answer(purchase).len(), buyer.balance(), buyer.quote("TABLE r")),
        (2, 85.0, 7.0)
    );
    db.run("UPDATE r SET name = name; ALTER TABLE r ADD note text; ALTER TABLE r RENAME id TO code; SELECT pricing.refresh_dataset('d')");
    db.run("VACUUM FULL r");
    assert_eq!(buyer.quote(NAMES), 0.0);
    db.run("UPDATE s SET grade = 1 WHERE id = 't7'");
    assert_eq!(buyer.quote(NAMES), 7.0);
    db.fails("55000", "SELECT pricing.use_provenance_pricing('d', history => 'none')");
    db.run("SELECT pricing.alter_dataset('d', min_price => 3)");
    assert_eq!(
        [
            buyer.quote("SELECT name FROM r WHERE code = 't1'"),
            buyer.quote("SELECT name FROM r WHERE code <= 't2'")
        ],
        [2.0, 0.0]
    );
}

#[test]
fn an_invalid_price_names_its_row_to_the_seller_alone() {
    let mut db = school();
    db.run("ALTER TABLE s ADD cost float8 DEFAULT 1; SELECT pricing.set_row_price('s', 'cost')");
    let mut buyer = db.buyer("d", 100.0);
    for bad in ["-1e-20", "NULL", "'NaN'", "'Infinity'", "1e15", "1e300"] {
        db.run(&format!("UPDATE s SET cost = {bad} WHERE id = 't6'"));
        for call in [
            &price_of(NAMES),
            "SELECT pricing.set_row_price('s', 'cost')",
            "SELECT pricing.refresh_dataset('d')",
        ] {
            assert!(
                db.fails("22023", call).message().starts_with("row s(t6) has the invalid price"),
                "{bad}"
            );
        }
        assert!(
            !format!("{:?}", buyer.fails("22023", &format!("SELECT pricing.buy('{NAMES}')")))
                .contains("t6")
        );
        assert_eq!(
            buyer.price("SELECT * FROM r LEFT JOIN s USING (course) WHERE name = 'Tom'"),
            8.0
        );
    }
    db.run("ALTER TABLE s DROP cost");
    db.fails("55000", &price_of("TABLE s"));
}

#[test]
fn a_row_price_is_one_immutable_expression() {
    let mut db = school();
    db.run(
        "CREATE FUNCTION own(int) RETURNS int LANGUAGE sql IMMUTABLE RETURN 1; CREATE DOMAIN cents AS int",
    );
    let stranger = db.role("stranger");
    db.run(&format!("ALTER DOMAIN cents OWNER TO {stranger}"));
    for (state, expression) in [
        ("22023", ""),
        ("22023", "course"),
        ("22023", "sum(grade)"),
        ("22023", "generate_series(1, 2)"),
        ("22023", "rank() OVER ()"),
        ("22023", "(SELECT count(*) FROM r)"),
        ("22023", "1) FROM r UNION ALL SELECT (1"),
        ("22023", "1), (2"),
        ("22023", "extract(day FROM now())"),
        ("42501", "grade::cents"),
        ("42501", "random()"),
        ("42501", "own(grade)"),
        ("42703", "points"),
        ("42601", "1 +"),
        ("22023", "1 / (credit - 1)"),
        ("0A000", "1); DROP TABLE r; SELECT (1"),
    ] {
        db.fails(state, &format!("SELECT pricing.set_row_price('s', $${expression}$$)"));
    }
    assert_eq!(db.price("TABLE s"), 26.0);
    db.run("SELECT pricing.set_row_price('s', $x$ CASE WHEN s.course <> '$1' THEN credit / 3.0 END -- a third $x$); ALTER TABLE s RENAME credit TO c");
    assert_eq!(
        [db.price("TABLE s"), db.price("SELECT * FROM s WHERE c <> 2")],
        [2.666667, 1.333334]
    );
    db.buyer("d", 0.0).fails("42501", "SELECT pricing.set_row_price('s', '0')");
}

#[test]
fn any_key_serves_and_a_table_without_one_is_told_so() {
    let mut db = Database::new(
        r#"CREATE TYPE mood AS ENUM ('a', 'b'); CREATE TABLE bare (n int, m int); INSERT INTO bare VALUES (1, 1), (2, 1);
           CREATE TABLE "order" (gone int, "A b" tstzrange, m mood, n numeric[], doc json, PRIMARY KEY ("A b", m, n)); ALTER TABLE "order" DROP gone;
           INSERT INTO "order" VALUES ('[2020-01-01,)', 'a', '{1}', '{}'), ('[2020-01-01,)', 'b', '{1}', '{}'), ('[2020-01-01,)', 'b', '{2}', NULL);
           CREATE TABLE pair (a int, b bigint, PRIMARY KEY (a, b)) PARTITION BY HASH (a);
           CREATE TABLE pair0 PARTITION OF pair FOR VALUES WITH (MODULUS 1, REMAINDER 0);
           INSERT INTO pair SELECT a, b FROM unnest('{-2147483648,-1,0,2147483647}'::int[]) a, unnest('{-2147483648,-1,0,2147483647,4294967296}'::bigint[]) b;
           SELECT pricing.create_dataset('d', '{bare,\"order\",pair}')"#,
    );
    assert!(
        db.fails("55000", "SELECT pricing.use_provenance_pricing('d')")
            .hint()
            .unwrap()
            .contains("ALTER TABLE public.bare ADD PRIMARY KEY")
    );
    db.run("SELECT pricing.set_row_key('bare', '{n}'); SELECT pricing.use_provenance_pricing('d')");
    db.fails("22023", "SELECT pricing.set_row_key('bare', '{m}')");
    assert_eq!(
        [
            db.price("TABLE bare"),
            db.price(r#"TABLE "order""#),
            db.price("TABLE pair"),
            db.price("TABLE pair0")
        ],
        [2.0, 3.0, 20.0, 20.0]
    );
    let mut buyer = db.buyer("d", 3.0);
    buyer.buy(r#"TABLE "order""#);
    buyer.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German");
    assert_eq!(buyer.quote(r#"SELECT doc FROM "order""#), 0.0);
    db.run("ALTER TABLE pair DROP CONSTRAINT pair_pkey");
    db.fails("55000", &price_of("TABLE pair"));
}

#[test]
fn owners_and_sellers_get_parts_that_add_up() {
    let mut db = school();
    let seller = db.role("seller");
    db.run(&format!("CREATE TABLE hobby (name text PRIMARY KEY); INSERT INTO hobby VALUES ('Tom'); ALTER TABLE hobby OWNER TO {seller}"));
    db.sell_by("provenance", "other", "hobby", ", norm => 3");
    db.run("SELECT pricing.set_row_owner('r', 'name'), pricing.use_provenance_pricing('d', 2), pricing.alter_dataset('d', min_price => 1)");
    let mut buyer = db.buyer("d", 100.0);
    db.run(&format!("SELECT pricing.allow('other', '{}')", buyer.value("SELECT current_user")));
    let joined = "SELECT DISTINCT name FROM hobby JOIN r USING (name)";
    assert_eq!(
        db.lines(&format!("SELECT dataset, amount FROM pricing.revenue_shares('{joined}')")),
        ["d|1.490712", "other|0.745356"]
    );
    for query in [joined, NAMES, "TABLE r", "SELECT * FROM r WHERE false"] {
        buyer.buy(query);
    }
    assert_eq!(
        db.lines("SELECT owner, amount FROM pricing.owner_revenue WHERE dataset = 'd' ORDER BY 1"),
        ["James|2.142857", "John|0.666174", "Tom|4.347855", "|8.994081"]
    );
    assert!(
        db.holds(
            "(SELECT sum(amount) FROM pricing.owner_revenue) = (SELECT sum(amount) FROM pricing.revenue)"
        ) && db.holds(BOOKS_BALANCE)
    );
    assert_eq!(db.connect(&seller).lines("TABLE pricing.owner_revenue"), ["other||0.745356"]);
    assert!(buyer.lines("TABLE pricing.owner_revenue").is_empty());
}

#[test]
fn under_ceilings_a_buyer_sees_no_data_and_pays_the_exact_price() {
    let mut db = school();
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = db.buyer("d", 100.0);
    let queries = [
        NAMES,
        "SELECT * FROM r WHERE id = 't1'",
        "SELECT * FROM r WHERE id = 't9'",
        "SELECT name FROM r JOIN s USING (course) LIMIT 2",
    ];
    assert_eq!(queries.map(|query| buyer.quote(query)), [36.0, 4.0, 4.0, 24.0]);
    buyer.run("BEGIN");
    buyer.buy(NAMES);
    assert_eq!([buyer.balance(), buyer.quote(NAMES)], [64.0, 36.0]);
    buyer.run("COMMIT");
    assert_eq!(buyer.balance(), 85.0);
}

#[test]
fn a_hard_problem_ends_in_its_bounds_and_the_plan_never_moves_a_purchase() {
    let mut db = Database::new(
        "SELECT setseed(0.5); CREATE TABLE vertex (v int PRIMARY KEY); INSERT INTO vertex SELECT generate_series(0, 400);
         CREATE TABLE edge (id serial PRIMARY KEY, a int, b int);
         INSERT INTO edge (a, b) SELECT random() * 400, random() * 400 FROM generate_series(1, 2500)",
    );
    db.sell_by("provenance", "d", "vertex,edge", "");
    let cover = "SELECT id FROM edge WHERE EXISTS (SELECT FROM vertex WHERE v IN (a, b))";
    db.run("SET pricing.solver_time_limit = 300");
    let error = db.fails("54000", &price_of(cover));
    let bounds: Vec<f64> =
        error.message().split(' ').filter_map(|word| word.parse().ok()).collect();
    assert!(2500.0 <= bounds[0] && bounds[0] < bounds[1] && bounds[1] <= 2901.0, "{error}");
    db.run("RESET pricing.solver_time_limit");
    let queries = [
        &format!("{cover} AND id <= 300"),
        "SELECT DISTINCT a % 50 FROM edge JOIN vertex ON v = b WHERE id <= 200",
        "SELECT a % 2 FROM edge LIMIT 5",
    ];
    for method in ["exact", "approximate"] {
        db.run(&format!("SELECT pricing.use_provenance_pricing('d', method => '{method}')"));
        let before = queries.map(|query| items(&mut db, query));
        db.run("WITH gone AS (DELETE FROM edge RETURNING *) INSERT INTO edge SELECT * FROM gone ORDER BY random()");
        db.run("WITH gone AS (DELETE FROM vertex RETURNING *) INSERT INTO vertex SELECT * FROM gone ORDER BY random()");
        db.run(&format!("SET enable_hashjoin = {}", method != "exact"));
        assert_eq!(queries.map(|query| items(&mut db, query)), before);
    }
    db.run("SET pricing.max_witnesses = 50");
    db.fails("54000", &price_of(cover));
    for call in ["trace_row(0, 1, 1)", "trace_both(1, 1)", "trace_rank(-1)"] {
        db.fails("55000", &format!("SELECT pricing.{call}"));
    }
    db.fails("42501", &price_of("SELECT pricing.trace_some(v) FROM vertex"));
}

#[test]
fn a_branch_that_is_not_taken_needs_no_rows_and_cannot_fail() {
    let mut db = school();
    for (value, price) in [
        ("CASE WHEN name = 'Tom' THEN (SELECT sum(grade) FROM s) END", 1.0),
        ("CASE WHEN name = 'John' THEN (SELECT sum(grade) FROM s) END", 27.0),
        ("coalesce(name, (SELECT max(course) FROM s))", 1.0),
        ("CASE WHEN name ~ '^[0-9]+$' THEN (SELECT id FROM s WHERE grade = name::int) END", 1.0),
        (
            "CASE WHEN EXISTS (SELECT FROM s WHERE s.course = r.course) THEN 0 ELSE (SELECT count(*) FROM s) END",
            6.0,
        ),
        (
            "coalesce((SELECT CASE WHEN grade > 0 THEN (SELECT name FROM r WHERE id = 't2') END FROM s WHERE id = 't7'), (SELECT min(id) FROM s))",
            10.0,
        ),
    ] {
        assert_eq!(db.price(&format!("SELECT {value} FROM r WHERE id = 't1'")), price, "{value}");
    }
}

#[test]
fn negation_costs_the_same_in_any_spelling() {
    let mut db = school();
    let test = "EXISTS (SELECT FROM s WHERE s.course = r.course)";
    for negated in [
        format!("NOT {test}"),
        format!("{test} IS FALSE"),
        format!("{test} = false"),
        "course NOT IN (SELECT course FROM s)".into(),
        "course <> ALL (SELECT course FROM s)".into(),
        "(course IN (SELECT course FROM s)) IS NOT TRUE".into(),
    ] {
        let query = format!("SELECT * FROM r WHERE {negated}");
        assert_eq!(items(&mut db, &query), "r(t3) s(t5) s(t7) s(t8)", "{negated}");
    }
    assert_eq!(db.price("SELECT * FROM r WHERE name NOT IN (VALUES ('Tom'), ('Ann'))"), 4.0);
}

#[test]
fn a_price_that_fails_names_its_row_and_a_wider_column_changes_none() {
    let mut db = school();
    let error = db.fails("22023", "SELECT pricing.set_row_price('s', 'abs(100 / (grade - 95))')");
    assert!(
        error.message().contains("s(t7)") && error.message().contains("division by zero"),
        "{error}"
    );
    let mut buyer = db.buyer("d", 100.0);
    buyer.buy("TABLE s");
    db.run("ALTER TABLE s ALTER grade TYPE bigint, ALTER credit TYPE smallint");
    assert_eq!(buyer.quote("TABLE s"), 0.0);
}

#[test]
fn a_polynomial_that_is_too_long_leaves_the_lineage() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, g int); INSERT INTO t SELECT n, n / 2 FROM generate_series(0, 79) n",
    );
    db.sell_by("provenance", "d", "t", "");
    let shown = "SELECT cardinality(lineage), why_provenance, how_provenance FROM pricing.provenance('SELECT count(*) FROM (SELECT DISTINCT g FROM t) s')";
    assert_eq!(db.value(shown), "80||");
}
