//! View pricing as sellers and buyers meet it, and the examples of the QueryMarket paper.

use pg_test::Database;
use pg_test::database::price_of;

use crate::BOOKS_BALANCE;

/// The tables and price points of Examples 1.1 and 2.2.
fn words() -> Database {
    let mut db = Database::new(
        "CREATE TABLE en_de (en text, de text); CREATE TABLE en_fr (en text, fr text); CREATE TABLE en_sp (en text, sp text);
         CREATE TABLE de_en (de text, en text); CREATE TABLE de_fr (de text, fr varchar(20));
         CREATE TABLE uf (w text, genre text, freq int, rank int); CREATE TABLE bf (w1 text, w2 text, freq int);
         INSERT INTO en_de VALUES ('thanks', 'danke'), ('sum', 'Summe'), ('hand', 'hand');
         INSERT INTO en_fr VALUES ('hand', 'main'), ('rock', 'rock');
         INSERT INTO en_sp VALUES ('pop', 'pop'), ('thanks', 'gracias'), ('hand', 'thanks');
         INSERT INTO de_en VALUES ('Polizei', 'police'), ('danke', 'thanks');
         INSERT INTO de_fr VALUES ('Polizei', 'police'), ('danke', 'merci'), ('Hand', 'main');
         INSERT INTO uf VALUES ('rock', 'music', 9, 1), ('pop', 'music', 7, 2), ('sum', 'math', 8, 50),
                               ('hand', 'math', 3, 200), ('thanks', 'news', 5, 300);
         INSERT INTO bf VALUES ('pop', 'rock', 1), ('rock', 'hand', 2), ('sum', 'sum', 3)",
    );
    db.sell_by("view", "d", "en_de,en_fr,en_sp,de_en,de_fr,uf,bf", "");
    db.run(
        "SELECT pricing.set_domain('en_de', 'en', '{rock,pop,sum,hand,thanks}'), pricing.set_domain('de_en', 'de', '{Polizei,danke,Hand}'),
                pricing.set_domain('de_en', 'en', '{police,thanks,merci,main}'), pricing.set_domain('de_fr', 'fr', '{police,thanks,merci,main}');
         SELECT pricing.set_view_price(t, '{en}', 0.01) FROM unnest('{en_de,en_fr,en_sp}'::regclass[]) t;
         SELECT pricing.set_view_price(t, '{de}', 0.01) FROM unnest('{de_en,de_fr}'::regclass[]) t;
         SELECT pricing.set_view_price('en_de', '{de}', 0.02), pricing.set_view_price('uf', '{w}', 0.05),
                pricing.set_view_price('uf', '{rank}', 0.1), pricing.set_view_price('bf', '{w2,w1}', 0.1)",
    );
    db
}

const Q4: &str = "SELECT w, de FROM uf JOIN en_de ON w = en WHERE genre = 'math' AND rank <= 100";
const Q5: &str = "SELECT en FROM en_de WHERE en = de UNION SELECT en FROM en_fr WHERE en = fr UNION SELECT en FROM en_sp WHERE en = sp";
const Q6: &str = "SELECT w, de FROM uf JOIN en_de ON w = en WHERE genre = 'math' AND rank <= 250";

#[test]
fn the_queries_of_example_1_1() {
    let mut db = words();
    let q3 = |order: &str| {
        format!(
            "SELECT EXISTS (SELECT FROM uf a, uf b WHERE (a.w, a.genre, b.w, b.genre) = ('rock', 'music', 'pop', 'music')
                                                     AND a.freq {order} b.freq)"
        )
    };
    for (query, price) in [
        ("SELECT de FROM en_de WHERE en = 'thanks'", 0.01),
        // Both sides for Polizei and for danke; that Hand has no English word settles it.
        ("SELECT de, en FROM de_en JOIN de_fr USING (de) WHERE en = fr", 0.05),
        (&q3(">"), 0.10),
        // No word is more frequent than rock can be.
        (&q3("<"), 0.05),
        (Q4, 0.18),
        (Q5, 0.04),
        (Q6, 0.19),
        ("SELECT freq FROM bf WHERE w1 = 'pop' AND w2 = 'rock'", 0.1),
        ("SELECT * FROM bf WHERE w1 = 'pop'", 0.3),
    ] {
        assert_eq!(db.price(query), price, "{query}");
    }
    let mut alice = db.buyer("d", 1.0);
    let purchase = alice.buy(Q4);
    assert_eq!(alice.answer(purchase), [r#"{"w":"sum","de":"Summe"}"#]);
    assert_eq!([alice.quote(Q4), alice.quote(Q6), alice.quote(Q5)], [0.0, 0.01, 0.04]);
    alice.buy(Q6);
    assert_eq!([alice.quote(Q5), alice.balance()], [0.03, 0.81]);
}

#[test]
fn table_1() {
    let mut db = Database::new(
        "CREATE TABLE r (a text); CREATE TABLE s (a text, b text); CREATE TABLE t (a text);
         INSERT INTO r VALUES ('a1'); INSERT INTO s VALUES ('a1', 'b'), ('a2', 'b'); INSERT INTO t VALUES ('a1'), ('a2')",
    );
    db.sell_by("view", "d", "r,s,t", "");
    db.run("SELECT pricing.set_domain(t, 'a', '{a1,a2,a3}'), pricing.set_view_price(t, '{a}', 1) FROM unnest('{r,s,t}'::regclass[]) t");
    for (price_of_b, full, projected) in [(5.0, 4.0, 2.0), (0.5, 2.5, 1.5)] {
        db.run(&format!("SELECT pricing.set_view_price('s', '{{b}}', {price_of_b})"));
        assert_eq!(db.price("SELECT * FROM r JOIN s USING (a)"), full);
        assert_eq!(db.price("SELECT DISTINCT b FROM t JOIN s USING (a)"), projected);
    }
    let explained = "SELECT relation, item, amount FROM pricing.explain_price('SELECT * FROM r JOIN s USING (a)')";
    assert_eq!(
        db.lines(explained),
        ["r|a = 'a1'|1.000000", "r|a = 'a2'|1.000000", "s|b = 'b'|0.500000"]
    );
    // The views would tell a buyer the answer.
    assert_eq!(
        db.buyer("d", 0.0).lines(explained),
        ["r|2 views on a|2.000000", "s|1 view on b|0.500000"]
    );
}

#[test]
fn example_4_2_a_key_lowers_the_price() {
    let mut db =
        Database::new("CREATE TABLE r (x text, y text); INSERT INTO r VALUES ('a1', 'b1')");
    db.sell_by("view", "d", "r", "");
    db.run("SELECT pricing.set_domain('r', 'y', '{b1,b2}'), pricing.set_view_price('r', '{x}', 10), pricing.set_view_price('r', '{y}', 3)");
    assert_eq!(db.price("TABLE r"), 6.0);
    db.run("ALTER TABLE r ADD PRIMARY KEY (x)");
    assert_eq!(db.price("TABLE r"), 3.0);
    assert_eq!(
        db.lines("SELECT * FROM pricing.check_view_prices('d')")[0],
        "r|x = 'a1'|10.000000|3.000000|y = 'b1'"
    );
}

#[test]
fn example_6_1_two_sellers_share_evenly() {
    let mut db = Database::new("CREATE TABLE r (x int, y int); CREATE TABLE s (y int, z int)");
    let sellers = ["r", "s"].map(|table| {
        let seller = db.role("seller");
        db.run(&format!("ALTER TABLE {table} OWNER TO {seller}"));
        let mut session = db.connect(&seller);
        session.sell_by("view", table, table, "");
        session.run(&format!("SELECT pricing.set_domain_range('{table}', 'y', '1', '9'), pricing.set_view_price('{table}', '{{y}}', 1)"));
        seller
    });
    let shares = "SELECT dataset, amount FROM pricing.revenue_shares('SELECT x, y FROM r JOIN s USING (y) WHERE y = 1')";
    assert_eq!(db.lines(shares), ["r|0.500000", "s|0.500000"]);
    db.connect(&sellers[0]).fails("42501", shares);
    db.run(&format!("SELECT pricing.allow('s', '{}')", sellers[0]));
    assert_eq!(db.connect(&sellers[0]).lines(shares), ["r|0.500000"]);

    let mut buyer = db.buyer("r", 5.0);
    db.run(&format!("SELECT pricing.allow('s', '{}')", buyer.value("SELECT current_user")));
    buyer.fails("42501", shares);
    buyer.buy("SELECT x, y FROM r JOIN s USING (y) WHERE y = 1");
    assert_eq!(
        db.lines("SELECT dataset, amount FROM pricing.revenue ORDER BY 1"),
        ["r|0.500000", "s|0.500000"]
    );
    assert!(db.holds(BOOKS_BALANCE));

    db.run("INSERT INTO s VALUES (1, 1), (2, 2); SELECT pricing.use_support_pricing('s', 1, support_size => 9, reset_history => true)");
    let error = buyer.fails("0A000", &price_of("SELECT * FROM r, s"));
    assert!(
        error.message().contains(r#""r" under view pricing and dataset "s" under support pricing"#),
        "{error}"
    );
}

#[test]
fn example_4_4_ranges_of_a_continuous_column() {
    let mut db = Database::new(
        "CREATE TABLE temp (place int, t real); CREATE TABLE comfort (t real, at timestamptz);
         INSERT INTO temp VALUES (1, 55.5), (2, 71), (3, -140); INSERT INTO comfort VALUES (71, now())",
    );
    db.sell_by("view", "d", "temp,comfort", "");
    db.run(
        "SELECT pricing.set_domain_range(r, 't', '-Infinity', 'Infinity') FROM unnest('{temp,comfort}'::regclass[]) r;
         SELECT pricing.set_range_price('temp', 't', n::text, (n + 10)::text, 1) FROM generate_series(-100, 90, 10) n;
         SELECT pricing.set_range_price('temp', 't', NULL, '-100', 3), pricing.set_range_price('temp', 't', '100', NULL, 5),
                pricing.set_range_price('comfort', 't', NULL, '65', 0.5), pricing.set_range_price('comfort', 't', '65', '85', 0.5),
                pricing.set_range_price('comfort', 't', '85', NULL, 0.5)",
    );
    for (condition, price) in [
        ("true", 28.0),
        ("t > 21.5 AND t < 21.75", 1.0),
        ("t >= 20 AND t < 40", 2.0),
        ("t BETWEEN 20 AND 40", 3.0),
        ("t > 1e20", 5.0),
        ("t < -100 OR t = 3", 4.0),
        // No few points can stand for this one.
        ("abs(t) < 1", 28.0),
    ] {
        assert_eq!(
            db.price(&format!("SELECT * FROM temp WHERE {condition}")),
            price,
            "{condition}"
        );
    }
    assert_eq!(db.price("SELECT * FROM temp JOIN comfort USING (t)"), 2.5);
    assert_eq!(
        db.price(
            "SELECT * FROM temp a, temp b, temp c WHERE 1 < a.t AND a.t < b.t AND b.t < c.t AND c.t < 2"
        ),
        1.0
    );
    db.run("SELECT pricing.set_domain_range('comfort', 'at', '-infinity', 'infinity')");
    assert_eq!(db.price("SELECT * FROM comfort WHERE at > '2100-01-01' AND t = 0"), 0.5);
    db.run("SELECT pricing.set_view_price('temp', '{t}', 1)");
    db.fails("55000", &price_of("TABLE temp"));
}

#[test]
fn a_function_is_sold_as_the_relation_of_its_values() {
    let mut db = words();
    db.run("CREATE TABLE hashtag AS SELECT 'rock' AS w; CREATE VIEW tagged AS SELECT * FROM en_de WHERE en IN (TABLE hashtag)");
    db.sell_by("view", "tags", "hashtag", "");
    db.run("SELECT pricing.set_domain('hashtag', 'w', '{rock,pop,sum,hand,thanks}'), pricing.set_view_price('hashtag', '{w}', 0.002)");
    assert_eq!(db.price("SELECT 'pop' IN (TABLE hashtag)"), 0.002);
    assert_eq!(db.price("TABLE tagged"), 0.018);
}

#[test]
fn what_is_on_top_costs_the_query_beneath_and_negation_is_refused() {
    let mut db = words();
    for query in [
        "SELECT count(*) FROM (Q) q",
        "Q ORDER BY freq LIMIT 1",
        "SELECT de, max(w) FROM (Q) q GROUP BY ROLLUP (1)",
    ] {
        assert_eq!(db.price(&query.replace('Q', Q4)), 0.18, "{query}");
    }
    for (query, construct) in [
        ("SELECT * FROM uf WHERE NOT EXISTS (SELECT FROM en_de WHERE en = w)", "NOT EXISTS"),
        ("SELECT * FROM uf WHERE NOT (rank = 1 OR w IN (SELECT en FROM en_de))", "NOT IN"),
        ("SELECT * FROM uf WHERE w > ALL (SELECT en FROM en_de)", "ALL"),
        ("SELECT w FROM uf EXCEPT SELECT en FROM en_de", "EXCEPT"),
        ("SELECT * FROM uf LEFT JOIN en_de ON en = w", "an outer join"),
        (
            "WITH RECURSIVE c (w) AS (SELECT 'pop' UNION SELECT w2 FROM c JOIN bf ON w = w1) TABLE c",
            "WITH RECURSIVE",
        ),
    ] {
        let error = db.fails("0A000", &price_of(query));
        assert_eq!(error.message(), format!("view pricing cannot price {construct}"));
        assert!(error.hint().unwrap().contains("use_support_pricing"));
    }
}

#[test]
fn a_changed_view_costs_its_update_price() {
    for history in ["views", "bundle"] {
        let mut db = words();
        db.run(&format!("SELECT pricing.use_view_pricing('d', '{history}'), pricing.set_view_price('uf', '{{w}}', 0.05, update_price => 0.02)"));
        let (mut buyer, query) =
            (db.buyer("d", 1.0), "SELECT * FROM uf WHERE w IN ('rock', 'pop')");
        buyer.buy(query);
        db.run("UPDATE uf SET freq = freq; UPDATE uf SET freq = 1 WHERE w = 'sum'; ALTER TABLE uf RENAME genre TO kind");
        assert_eq!(buyer.quote(query), 0.0);
        for change in [
            "UPDATE uf SET freq = 2 WHERE w = 'rock'",
            "INSERT INTO uf VALUES ('pop', 'news', 1, 1)",
        ] {
            db.run(change);
            assert_eq!(buyer.quote(query), 0.02, "{history}: {change}");
            buyer.buy(query);
            assert_eq!(buyer.quote(query), 0.0);
        }
        db.fails("55000", "SELECT pricing.use_view_pricing('d', 'none')");
        db.run(&format!(
            "SELECT pricing.use_view_pricing('d', '{history}'), pricing.refresh_dataset('d')"
        ));
        assert_eq!([buyer.quote(query), buyer.balance()], [0.0, 0.86]);
    }
}

#[test]
fn prices_come_in_bulk_and_bad_ones_change_nothing() {
    let mut db = words();
    db.run("SELECT pricing.set_view_prices('uf', '{rank}', 'SELECT rank, CASE WHEN rank < 10 THEN 0.04 ELSE 0.01 END, 0.01 FROM uf')");
    assert_eq!(db.price("SELECT * FROM uf WHERE rank <= 50"), 0.09);
    db.run("SELECT pricing.set_view_prices('bf', '{w2,w1}', $$VALUES ('rock', 'pop', 7)$$)");
    assert_eq!(db.price("SELECT * FROM bf WHERE w1 = 'pop'"), 7.2);
    assert_eq!(
        db.value("SELECT attributes, value FROM pricing.view_prices WHERE price = 7"),
        "{w1,w2}|{pop,rock}"
    );
    let before = db.lines("SELECT * FROM pricing.view_prices ORDER BY 1, 2, 3, 4");
    for (state, call) in [
        ("22023", "set_view_price('uf', '{w}', 1, '{jazz}')"),
        ("22023", "set_view_price('en_de', '{en}', 1, '{jazz}')"),
        ("22023", "set_view_price('uf', '{rank}', 1, '{first}')"),
        ("22023", "set_view_price('uf', '{w}', 1, '{rock,pop}')"),
        ("22023", "set_view_price('uf', '{w,w}', 1)"),
        ("22023", "set_view_price('uf', '{}', 1)"),
        ("22023", "set_view_price('uf', '{word}', 1)"),
        ("22023", "set_view_price('uf', '{w}', -1)"),
        ("22023", "set_view_price('uf', '{w}', 1, update_price => 2)"),
        ("22023", "set_view_price('pg_class', '{relname}', 1)"),
        ("22023", "set_view_prices('uf', '{genre}', 'SELECT genre, 1 FROM uf')"),
        ("22023", "set_view_prices('uf', '{w}', 'SELECT w, NULL FROM uf')"),
        ("22023", "set_view_prices('uf', '{w}', 'SELECT w, genre FROM uf')"),
        ("22023", "set_view_prices('uf', '{w}', 'SELECT w FROM uf')"),
        ("0A000", "set_view_prices('uf', '{w}', 'DELETE FROM uf RETURNING w, 1')"),
        ("22023", "set_range_price('uf', 'rank', '5', '5', 1)"),
        ("22023", "set_group_price('uf', 'rank', '{}', 1)"),
        ("22023", "drop_view_prices('uf', '{freq}')"),
        ("22023", "use_view_pricing('d', 'bitmap')"),
    ] {
        db.fails(state, &format!("SELECT pricing.{call}"));
    }
    let mut buyer = db.buyer("d", 1.0);
    buyer.fails("42501", "SELECT pricing.set_view_price('uf', '{w}', 0)");
    buyer.fails("42501", "SELECT pricing.check_view_prices('d')");
    assert!(buyer.lines("TABLE pricing.view_prices").is_empty());
    assert_eq!(db.lines("SELECT * FROM pricing.view_prices ORDER BY 1, 2, 3, 4"), before);
}

#[test]
fn a_missing_price_or_a_stray_value_is_a_clear_error() {
    let mut db = words();
    db.run("SELECT pricing.drop_view_prices('en_fr', '{en}')");
    assert_eq!(
        db.fails("55000", &price_of("TABLE en_fr")).message(),
        "public.en_fr has no view prices"
    );
    db.run("SELECT pricing.set_view_price('en_fr', '{en}', 2, '{hand}')");
    assert_eq!(db.price("SELECT * FROM en_fr WHERE en = 'hand'"), 2.0);
    assert_eq!(db.price("SELECT EXISTS (TABLE en_fr)"), 2.0);
    db.fails("55000", &price_of("SELECT DISTINCT fr FROM en_fr"));
    db.run("INSERT INTO en_de VALUES ('secret', 'geheim')");
    let error = db.fails("55000", &price_of("TABLE en_de"));
    assert_eq!(
        error.message(),
        r#"column "en" of public.en_de has a value outside its declared domain"#
    );
    db.run("ALTER TABLE en_de DROP en");
    assert_eq!(db.price("TABLE en_de"), 0.08);
}

#[test]
fn values_compare_as_their_types_say() {
    let mut equal_values = vec![("A b", "1"), ("span", "24:00")];
    let collation = if pg_test::server_has("icu") {
        equal_values.push(("word", "A"));
        "(provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
    } else {
        r#"FROM "C""#
    };
    let mut db = Database::new(&format!("CREATE COLLATION blind {collation}"));
    db.run(
        r#"CREATE TABLE "order" ("A b" numeric, span interval, word text COLLATE blind, doc json, n int);
           INSERT INTO "order" VALUES (1.0, '1 day', 'a', '{}', 0), (1.00, '24 hours', 'A', '[]', 1), (NULL, NULL, NULL, NULL, 2), (2, '1 hour', 'b', '1', 4)"#,
    );
    db.sell_by("view", "d", r#"\"order\""#, "");
    for (attribute, value) in equal_values {
        db.run(&format!(r#"SELECT pricing.set_view_price('"order"', ARRAY['{attribute}'], 1), pricing.set_view_price('"order"', ARRAY['{attribute}'], 5, ARRAY['{value}'])"#));
        assert_eq!(db.price(r#"TABLE "order""#), 7.0, "{attribute}");
        assert_eq!(db.price(&format!(r#"SELECT * FROM "order" WHERE "{attribute}" IS NULL"#)), 1.0);
        assert_eq!(
            db.price(&format!(r#"SELECT 1 FROM "order" x JOIN "order" y USING ("{attribute}")"#)),
            6.0
        );
        db.run(&format!(r#"SELECT pricing.drop_view_prices('"order"', ARRAY['{attribute}'])"#));
    }
    db.run(r#"SELECT pricing.set_view_price('"order"', '{n}', 1)"#);
    // A row with n = 0 would make the query fail, so its view is needed too.
    assert_eq!(db.price(r#"SELECT * FROM "order" WHERE 4 / n = 1"#), 2.0);
    assert_eq!(db.price(r#"SELECT * FROM "order" WHERE n <> 0 AND 4 / n = 1"#), 1.0);
    assert_eq!(db.price(r#"SELECT DISTINCT 4 / n FROM "order" WHERE doc::text = '1'"#), 4.0);
    db.fails("22012", &price_of(r#"SELECT * FROM "order" WHERE n = 1 / 0"#));
}

#[test]
fn under_ceilings_a_buyer_sees_no_data_and_pays_the_exact_price() {
    let mut db = words();
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = db.buyer("d", 1.0);
    let queries = [Q4, "SELECT * FROM uf WHERE w = 'jazz'", "SELECT * FROM uf WHERE w = 'pop'"];
    let before = queries.map(|query| buyer.quote(query));
    assert_eq!(before, [0.31, 0.05, 0.05]);
    buyer.run("BEGIN");
    buyer.buy(Q4);
    assert_eq!([buyer.balance(), buyer.quote(Q4)], [0.69, 0.31]);
    buyer.run("COMMIT");
    assert_eq!(buyer.balance(), 0.82);
    db.run("INSERT INTO uf VALUES ('jazz', 'music', 1, 9)");
    assert_eq!(queries.map(|query| buyer.quote(query)), [0.36, 0.05, 0.05]);
    db.run("SELECT pricing.refresh_dataset('d')");
    assert_eq!(buyer.quote(Q4), 0.36);
}

/// A vertex cover of a dense random graph, which no solver finds soon.
fn hard_problem(vertices: usize, edges: usize) -> (Database, String) {
    let mut db = Database::new(&format!(
        "SELECT setseed(0.5); CREATE TABLE vertex (v int);
         CREATE TABLE edge AS SELECT (random() * {vertices})::int AS a, (random() * {vertices})::int AS b FROM generate_series(1, {edges})"
    ));
    db.sell_by("view", "d", "vertex,edge", "");
    db.run(&format!(
        "SELECT pricing.set_domain_range('vertex', 'v', '0', '{vertices}'), pricing.set_view_price('vertex', '{{v}}', 1),
                pricing.set_view_price('edge', '{{a}}', 0)"
    ));
    (db, price_of("SELECT * FROM edge, vertex x, vertex y WHERE x.v = a AND y.v = b"))
}

#[test]
fn a_hard_problem_ends_in_its_bounds_or_in_a_cancel() {
    for (vertices, edges) in [(300, 1_500), (5_000, 50_000)] {
        let (mut db, call) = hard_problem(vertices, edges);
        db.run("SET pricing.solver_time_limit = 500");
        let error = db.fails("54000", &call);
        let bounds: Vec<f64> =
            error.message().split(' ').filter_map(|word| word.parse().ok()).collect();
        assert!(bounds[0] <= bounds[1] && bounds[1] <= vertices as f64 + 1.0, "{error}");
        db.run("RESET pricing.solver_time_limit; SET statement_timeout = 700");
        db.fails("57014", &call);
        db.buyer("d", 0.0).run("SELECT pricing.price_query('SELECT 1')");
    }
}

#[test]
fn equal_inputs_give_equal_purchases() {
    let (mut db, call) = hard_problem(60, 120);
    let explained = call.replace("price_query", "explain_price");
    let before = db.lines(&explained);
    db.run(
        "WITH gone AS (DELETE FROM edge RETURNING *) INSERT INTO edge SELECT * FROM gone ORDER BY random()",
    );
    assert_eq!(db.connect("postgres").lines(&explained), before);
    db.run("SET pricing.max_witnesses = 50");
    db.fails("54000", &call);
}

/// Long columns, whose ranges span many blocks.
/// Each join has a twin that PostgreSQL evaluates pair by pair.
#[test]
fn comparisons_and_exclusions_cost_what_their_listed_pairs_do() {
    let mut db = Database::new(
        "SELECT setseed(0.1);
         CREATE TABLE r AS SELECT n AS a FROM generate_series(0, 149) n WHERE random() < 0.1;
         CREATE TABLE s AS SELECT n AS b FROM generate_series(0, 149) n WHERE random() < 0.1",
    );
    db.sell_by("view", "d", "r,s", "");
    for (table, name) in [("r", "a"), ("s", "b")] {
        db.run(&format!(
            "SELECT pricing.set_domain_range('{table}', '{name}', '0', '149'),
                    pricing.set_view_prices('{table}', '{{{name}}}', 'SELECT n, ceil(random() * 9)::int FROM generate_series(0, 149) n')"
        ));
    }
    for condition in [
        "a < b - 90",
        "a >= b + 33",
        "a BETWEEN b - 40 AND b + 3 AND b > 120",
        "a > b AND a <= b + 2",
        "a <> b AND a = 5",
    ] {
        for head in ["*", "DISTINCT a", "DISTINCT a % 7, b"] {
            let listed = db.price(&format!("SELECT {head} FROM r, s WHERE ({condition}) IS TRUE"));
            assert_eq!(
                db.price(&format!("SELECT {head} FROM r, s WHERE {condition}")),
                listed,
                "{head}: {condition}"
            );
        }
    }
}

/// Tables `a` and `b` of two sellers, each with one value, and a buyer of both.
fn two_bundles(prices: [u32; 2]) -> (Database, pg_test::Session) {
    let mut db = Database::new("");
    for (table, price) in ["a", "b"].into_iter().zip(prices) {
        let seller = db.role("seller");
        db.run(&format!(
            "CREATE TABLE {table} AS SELECT 1 AS x; ALTER TABLE {table} OWNER TO {seller}"
        ));
        db.sell_by("view", table, table, ", 'bundle'");
        db.run(&format!("SELECT pricing.set_view_price('{table}', '{{x}}', {price})"));
    }
    let mut buyer = db.buyer("a", 1000.0);
    db.run(&format!("SELECT pricing.allow('b', '{}')", buyer.value("SELECT current_user")));
    (db, buyer)
}

#[test]
fn bundles_at_two_datasets_spend_no_payment_twice_and_pay_the_right_seller() {
    const REVENUE: &str = "SELECT amount::int FROM pricing.revenue ORDER BY dataset";
    let (mut db, mut buyer) = two_bundles([10, 10]);
    ["TABLE a UNION TABLE b", "TABLE a", "TABLE b"]
        .into_iter()
        .for_each(|query| _ = buyer.buy(query));
    assert_eq!(buyer.balance(), 980.0);
    assert!(db.holds(BOOKS_BALANCE));
    let (mut db, mut buyer) = two_bundles([90, 10]);
    ["TABLE a", "SELECT * FROM a JOIN b USING (x)"]
        .into_iter()
        .for_each(|query| _ = buyer.buy(query));
    assert_eq!(db.lines(REVENUE), ["90", "10"]);
}

#[test]
fn a_ceiling_gives_nothing_away() {
    let mut db = Database::new(
        "CREATE TABLE t (k varchar); CREATE TABLE u AS SELECT generate_series(1, 9) AS k",
    );
    db.sell_by("view", "d", "t,u", "");
    db.run("SELECT pricing.set_view_price('t', '{k}', 10), pricing.set_view_price('u', '{k}', 1, '{1}');
            SELECT pricing.alter_dataset('d', quotes => 'ceiling'); INSERT INTO t VALUES ('a'), ('a '), ('a  '), ('b')");
    let mut buyer = db.buyer("d", 100.0);
    assert_eq!(
        [buyer.quote("TABLE t"), buyer.quote("SELECT * FROM t WHERE k = 'a'")],
        [40.0, 10.0]
    );
    buyer.buy("SELECT * FROM t WHERE k = 'a'::bpchar");
    assert_eq!(buyer.balance(), 70.0);
    let unpriced = buyer.buy("TABLE u");
    buyer.fails("22000", &format!("SELECT pricing.answer_json({unpriced})"));
    assert_eq!(buyer.balance(), 70.0);
}

#[test]
fn a_continuum_takes_lists_and_constants_of_any_size_and_says_when_it_gives_a_bound() {
    let mut db = Database::new(
        "CREATE TABLE t (x int); INSERT INTO t VALUES (5), (70000000); CREATE TABLE u (x numeric(3,1)); INSERT INTO u VALUES (1.5)",
    );
    db.sell_by("view", "d", "t,u", "");
    db.run("SELECT pricing.set_domain_range('t', 'x', '0', '100000000'), pricing.set_domain_range('u', 'x', '0', '99.9');
            SELECT pricing.set_range_price(t, 'x', NULL, '50', 1), pricing.set_range_price(t, 'x', '50', NULL, 100) FROM unnest('{t,u}'::regclass[]) t");
    for (query, price, is_bound) in [
        ("t WHERE x IN (5, 6)", 1.0, false),
        ("t WHERE x IN (6, 777)", 101.0, false),
        ("t WHERE x NOT IN (5, 6) AND x < 50", 1.0, false),
        ("t WHERE x > ALL ('{3, 60}')", 100.0, false),
        ("t WHERE x < 49.5", 1.0, false),
        ("t WHERE x < 50.4", 101.0, false),
        ("t WHERE x > 48.6 AND x < 49.4", 1.0, false),
        ("t WHERE x < 3000000000", 101.0, false),
        ("u WHERE x < 1000", 101.0, false),
        ("u WHERE x > 99.95", 0.0, false),
        ("t WHERE x * 2 < 20", 101.0, true),
    ] {
        let explained = format!(
            "SELECT sum(amount)::float8, bool_or(item LIKE 'an upper bound%')::text FROM pricing.explain_price($$SELECT * FROM {query}$$)"
        );
        assert_eq!(db.value(&explained), format!("{price}|{is_bound}"), "{query}");
    }
}

#[test]
fn a_wider_column_has_the_same_views() {
    let mut db = Database::new("CREATE TABLE t AS SELECT generate_series(-1, 1) AS x");
    db.sell_by("view", "d", "t", "");
    db.run("SELECT pricing.set_view_price('t', '{x}', 10, update_price => 1)");
    let mut buyer = db.buyer("d", 100.0);
    buyer.buy("TABLE t");
    db.run("ALTER TABLE t ALTER x TYPE bigint; INSERT INTO t VALUES (4294967296)");
    assert_eq!(buyer.quote("TABLE t"), 10.0);
}
