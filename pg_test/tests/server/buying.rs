//! Accounts, purchases, answers and histories, with real roles.

use pg_test::database::{literal, price_of};
use pg_test::generate::Generator;
use pg_test::{Database, Session};

use crate::{BOOKS_BALANCE, company};

const PAY: &str = "SELECT name, salary FROM staff WHERE salary > 25";

#[test]
fn a_buyer_pays_and_gets_the_answer_with_its_types_and_order() {
    let mut db = company(200);
    let mut buyer = db.buyer("d", 100.0);
    buyer.fails("42501", "TABLE staff");
    let query = "SELECT name, bonus, hired FROM staff ORDER BY salary DESC, id";
    let price = buyer.value(&price_of(query));
    assert_eq!(
        (db.value(&price_of(query)), buyer.quote(query)),
        (price.clone(), price.parse().unwrap())
    );
    let id = buyer.buy(query);
    for _ in 0..2 {
        let delivered = format!(
            "SELECT * FROM pricing.answer({id}) AS t (name text, bonus numeric(6,2), hired date)"
        );
        assert_eq!(buyer.lines(&delivered), db.lines(query));
    }
    assert_eq!(buyer.answer(id), db.lines(&format!("SELECT to_json(q) FROM ({query}) q")));
    assert_eq!(
        buyer
            .value("SELECT id, buyer = current_user::regrole, query, amount, columns FROM pricing.purchases"),
        format!("{id}|t|{query}|{price}|name text, bonus numeric(6,2), hired date")
    );
    assert!(buyer.holds(&format!("(SELECT balance = 100 - {price} FROM pricing.accounts)")));
    assert_eq!(
        db.value("SELECT dataset, seller, amount FROM pricing.revenue"),
        format!("d|postgres|{price}")
    );
    assert!(db.holds(BOOKS_BALANCE));

    buyer.fails("42804", &format!("SELECT * FROM pricing.answer({id}) AS t (name text)"));
    buyer.fails("42804", &format!("SELECT pricing.answer({id})"));
    buyer.fails("22P02", &format!("SELECT * FROM pricing.answer({id}) AS t (a int, b int, c int)"));
    buyer.run(&format!("SELECT pricing.discard_answer({id}); SELECT pricing.discard_answer({id})"));
    buyer.fails("55000", &format!("SELECT pricing.answer_json({id})"));
    assert_eq!(
        (db.value("SELECT count(*) FROM pricing.answer_chunk"), buyer.quote(query)),
        ("0".into(), 0.0)
    );
}

#[test]
fn values_of_every_type_arrive_whatever_the_settings() {
    let mut db = Database::new(
        r#"CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE pair AS (x int, y text); CREATE DOMAIN small AS int CHECK (VALUE < 9);
           CREATE TABLE t (id int PRIMARY KEY, m mood, s small, a mood[], j json, f float8, p point, c pair, z timestamptz, i interval, b bytea, w text, d date);
           INSERT INTO t VALUES (1, 'sad', 1, '{glad,NULL}', '{"a":  [1]}', 0.1::float8 + 0.2, '(1,2)', '(1,"é,""")', '2020-01-02 03:04+05', '1 mon -2 days', '\x00ff', E'a\\b\n''', '2020-01-02'),
                                (2, NULL, NULL, NULL, NULL, 'NaN', NULL, '(,)', 'infinity', NULL, '', '', NULL)"#,
    );
    db.sell("d", "t", 50);
    let mut buyer = db.buyer("d", 100.0);
    buyer.run("SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET extra_float_digits = -5; SET TimeZone = 'Asia/Tokyo'");
    let queries = [
        "SELECT * FROM t ORDER BY id",
        "SELECT ROW(id, m), id, id AS again, t FROM t ORDER BY 2",
        "SELECT FROM t",
        "SELECT id FROM t WHERE false",
        "SELECT 1",
    ];
    let ids = queries.map(|query| buyer.buy(query));
    buyer.run("RESET ALL");
    for (query, id) in queries.iter().zip(ids) {
        assert_eq!(
            buyer.answer(id),
            db.lines(&format!("SELECT to_json(q.*) FROM ({query}) q")),
            "{query}"
        );
    }
    let columns =
        buyer.value(&format!("SELECT columns FROM pricing.purchases WHERE id = {}", ids[0]));
    assert_eq!(
        buyer.rows(&format!("SELECT * FROM pricing.answer({}) AS t ({columns})", ids[0])),
        db.rows(queries[0])
    );
}

#[test]
fn rows_without_an_order_arrive_in_one_that_their_values_decide() {
    let mut db = company(100);
    let mut buyer = db.buyer("d", 100.0);
    let id = buyer.buy("SELECT name FROM (SELECT * FROM staff ORDER BY salary) s");
    assert_eq!(
        buyer.lines(&format!("SELECT * FROM pricing.answer({id}) t (name text)")),
        db.lines("SELECT name FROM staff ORDER BY 1")
    );
}

/// Numbers compare by value, so digits that carry anything more must not be delivered.
#[test]
fn the_way_a_number_is_written_smuggles_nothing_out() {
    let mut db = company(300);
    let mut buyer = db.buyer("d", 100.0);
    for query in [
        "SELECT round(0, salary) FROM staff",
        "SELECT round(0, id) FROM staff ORDER BY salary",
        "SELECT round(0, id) FROM staff ORDER BY salary LIMIT 3",
        "SELECT 0::float8 * (salary - 25) FROM staff",
        "SELECT sum(round(0, salary)) FROM staff",
        "WITH RECURSIVE r AS (SELECT round(0, salary) AS n FROM staff UNION ALL SELECT n FROM r WHERE false) TABLE r",
    ] {
        let id = buyer.buy(query);
        assert_eq!(
            buyer.value(&format!("SELECT DISTINCT n FROM pricing.answer({id}) t (n text)")),
            "0",
            "{query}"
        );
    }
    let id = buyer.buy("SELECT ARRAY[round(1, salary)], ROW(round(1, salary), 'x') FROM staff");
    assert_eq!(
        buyer.value(&format!("SELECT DISTINCT * FROM pricing.answer({id}) t (a text, b text)")),
        "{1}|(1,x)"
    );
    assert_eq!(buyer.balance(), 100.0);
    let id = buyer.buy("SELECT avg(salary) FROM staff");
    assert_eq!(
        buyer.value(&format!("SELECT * FROM pricing.answer({id}) t (n text)")),
        db.value("SELECT avg(salary) FROM staff")
    );
}

#[test]
fn nothing_is_delivered_before_its_purchase_commits() {
    let mut db = company(100);
    let mut buyer = db.buyer("d", 100.0);
    let mut same_buyer = db.connect(&buyer.value("SELECT current_user"));
    let buy = format!("pricing.buy({})", literal(PAY));
    let latest = "pricing.answer_json((SELECT max(id) FROM pricing.purchases))";
    for attempt in [
        format!("SELECT {buy}; SELECT {latest}"),
        format!("SELECT pricing.answer_json({buy})"),
        format!("BEGIN; SAVEPOINT s; SELECT {buy}; RELEASE s; SELECT {latest}"),
        format!(
            "DO $$ DECLARE id bigint; BEGIN BEGIN id := {buy}; EXCEPTION WHEN OTHERS THEN END; PERFORM pricing.answer_json(id); END $$"
        ),
        format!(
            "DO $$ DECLARE id bigint; BEGIN BEGIN id := {buy}; RAISE 'undo'; EXCEPTION WHEN OTHERS THEN END; PERFORM pricing.answer_json(id); END $$"
        ),
        format!("BEGIN; SELECT {buy}; DECLARE c CURSOR WITH HOLD FOR SELECT {latest}; COMMIT"),
        format!("BEGIN; SAVEPOINT s; SELECT {buy}; DECLARE c CURSOR FOR SELECT {latest}; FETCH c"),
    ] {
        buyer.fails("55000", &attempt);
        buyer.run("ROLLBACK");
    }
    assert_eq!((buyer.balance(), buyer.lines("TABLE pricing.purchases")), (100.0, vec![]));

    buyer.run("BEGIN");
    let id = buyer.buy(PAY);
    let (answer, name) = (format!("SELECT pricing.answer_json({id})"), literal(&db.name));
    same_buyer.fails("55000", &answer);
    buyer.run(&format!("PREPARE TRANSACTION {name}"));
    buyer.fails("55000", &answer);
    buyer.run(&format!("COMMIT PREPARED {name}"));
    assert_eq!(same_buyer.lines(&answer).len(), 5);
    assert!(buyer.balance() < 100.0);
}

#[test]
fn a_purchase_needs_the_funds_and_stays_under_max_price() {
    let mut db = company(100);
    let mut buyer = db.buyer("d", 49.0);
    let role = buyer.value("SELECT current_user");
    let buy = |max_price: &str| format!("SELECT pricing.buy('TABLE staff', {max_price})");
    buyer.fails("53400", &buy("NULL"));
    db.run(&format!("SELECT pricing.set_credit_limit('{role}', 1)"));
    buyer.fails("53400", &buy("49.9999999"));
    assert_eq!(
        (buyer.balance(), buyer.quote("TABLE staff"), buyer.lines("TABLE pricing.purchases")),
        (49.0, 50.0, vec![])
    );
    buyer.run(&buy("50"));
    assert_eq!(buyer.balance(), -1.0);
    // What costs nothing needs no funds.
    db.run(&format!("SELECT pricing.set_credit_limit('{role}', 0)"));
    buyer.run(&buy("'Infinity'"));
    db.fails("53400", &format!("SELECT pricing.withdraw('{role}', 1)"));
    db.run(&format!("SELECT pricing.deposit('{role}', 11); SELECT pricing.withdraw('{role}', 4)"));
    assert_eq!(
        buyer.value("SELECT opening_balance, deposited, withdrawn, spent, closing_balance, purchases FROM pricing.buyer_statements"),
        "0.000000|60.000000|4.000000|50.000000|6.000000|2"
    );
    assert_eq!(
        db.value("SELECT dataset, sales, amount FROM pricing.seller_statements"),
        "d|2|50.000000"
    );
    assert!(db.holds(BOOKS_BALANCE));
    for change in [
        "UPDATE pricing.entry SET amount = 0",
        "DELETE FROM pricing.purchase",
        "TRUNCATE pricing.entry",
    ] {
        db.fails("42501", change);
    }
}

fn spent(buyer: &mut Session) -> String {
    buyer.value("SELECT sum(amount) FROM pricing.purchases")
}

#[test]
fn any_sequence_of_purchases_costs_what_its_bundle_costs() {
    for (seed, formula) in
        (2000..).zip(["coverage", "coverage", "entropy_gain", "shannon_entropy", "q_entropy"])
    {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.sell("d", "t0,t1,t2", 1);
        db.run(&format!(
            "SELECT pricing.use_support_pricing('d', 7.77, '{formula}', 211, seed => {seed})"
        ));
        let mut buyer = db.buyer("d", 7.77);
        let mut bought = Vec::new();
        for query in (0..12)
            .map(|_| generator.query())
            .chain(["TABLE t0", "TABLE t1", "TABLE t2"].map(String::from))
        {
            let (quote, before) = (buyer.quote(&query), buyer.balance());
            buyer.buy(&query);
            assert!((before - buyer.balance() - quote).abs() < 1e-9, "{query}");
            bought.push(literal(&query));
            let bundle =
                db.value(&format!("SELECT pricing.price_bundle(ARRAY[{}])", bought.join(", ")));
            assert_eq!(spent(&mut buyer), bundle, "{formula}: {bought:#?}");
        }
        assert_eq!((buyer.balance(), buyer.quote(&generator.query())), (0.0, 0.0));
    }
}

#[test]
fn the_lift_of_min_price_is_paid_once_for_each_answer() {
    let mut db = company(100);
    db.run("SELECT pricing.alter_dataset('d', min_price => 2)");
    let mut buyer = db.buyer("d", 100.0);
    let mut cost = |query: &str| {
        let (quote, before) = (buyer.quote(query), buyer.balance());
        buyer.buy(query);
        assert_eq!(before - buyer.balance(), quote);
        quote
    };
    assert_eq!(
        [
            cost("SELECT count(*) FROM staff"),
            cost("select COUNT(*) as n from public.staff s;"),
            cost("SELECT count(*) FROM team")
        ],
        [2.0, 0.0, 2.0]
    );
    db.run("ALTER TABLE staff RENAME TO people");
    assert_eq!(cost("SELECT count(*) FROM people"), 0.0);
    db.run("INSERT INTO people VALUES (9, 'hal', NULL, NULL, 1, 1, '2025-01-01')");
    assert_eq!(
        [
            cost("SELECT count(*) FROM people"),
            cost("SELECT count(*) FROM people"),
            cost("TABLE people")
        ],
        [2.0, 0.0, 50.0]
    );
}

#[test]
fn each_seller_is_paid_for_their_own_neighbors() {
    let mut db = Database::new("");
    let buyer_role = db.role("buyer");
    let mut sellers = [("a", 100), ("b", 40)].map(|(name, price)| {
        let role = db.role("seller");
        let mut seller = db.connect(&role);
        seller.run(&format!(
            "CREATE TYPE {name}_kind AS ENUM ('x', 'y');
             CREATE TABLE {name} (id int PRIMARY KEY, v int, kind {name}_kind); INSERT INTO {name} VALUES (1, 1, 'x'), (2, 2, 'y'), (3, 3, 'x');
             SELECT pricing.create_dataset('{name}', '{{{name}}}', {price})"
        ));
        seller
    });
    let query = "SELECT * FROM a JOIN b USING (id) WHERE a.kind = 'x' OR true";
    let mut buyer = db.connect(&buyer_role);
    db.run(&format!("SELECT pricing.deposit('{buyer_role}', 200)"));
    for (seller, name) in sellers.iter_mut().zip(["a", "b"]) {
        buyer.fails("42501", &price_of(query));
        seller.run(&format!("SELECT pricing.allow('{name}', '{buyer_role}')"));
    }
    let id = buyer.buy(query);
    assert_eq!(
        (buyer.balance(), &*buyer.answer(id)[0]),
        (60.0, r#"{"id":1,"v":1,"kind":"x","v_2":1,"kind_2":"x"}"#)
    );
    assert_eq!(
        sellers.map(|mut seller| seller.value("SELECT dataset, amount FROM pricing.revenue")),
        ["a|100.000000", "b|40.000000"]
    );
    buyer.fails("42501", &price_of("SELECT to_json(a.kind) FROM a, b"));
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn a_new_support_set_needs_consent_after_a_sale_and_a_new_price_does_not() {
    let mut db = company(100);
    let mut buyer = db.buyer("d", 100.0);
    buyer.buy("TABLE staff");
    db.fails("55000", "SELECT pricing.use_support_pricing('d', 10)");
    db.run("SELECT pricing.alter_dataset('d', price => 10)");
    assert_eq!([buyer.quote("TABLE staff"), buyer.quote("TABLE team")], [0.0, 5.0]);
    db.run(
        "SELECT pricing.use_support_pricing('d', 20, support_size => 100, reset_history => true)",
    );
    assert_eq!(buyer.quote("TABLE staff"), 10.0);
}

#[test]
fn answers_expire_and_records_outlive_datasets_and_roles() {
    let mut db = company(100);
    let mut buyer = db.buyer("d", 100.0);
    let role = buyer.value("SELECT current_user");
    // Until the library is loaded any role can set this, to no effect.
    buyer.run("SET pricing.answer_retention = '1000d'");
    let [kept, expired] = ["TABLE team", "TABLE staff"].map(|query| buyer.buy(query));
    assert!(buyer.holds(
        "(SELECT bool_and(expires_at = purchased_at + interval '720 hours') FROM pricing.purchases)"
    ));
    db.run(&format!(
        "UPDATE pricing.stored_answer SET expires_at = now() WHERE purchase = {expired}"
    ));
    buyer.fails("55000", &format!("SELECT pricing.answer_json({expired})"));
    assert_eq!(db.value("SELECT pricing.discard_expired_answers()"), "1");

    db.run(&format!("SELECT pricing.disallow('d', '{role}')"));
    buyer.fails("42501", &price_of("TABLE team"));
    db.run("DROP TABLE staff, team");
    assert_eq!(buyer.answer(kept).len(), 4);
    db.run(&format!("DROP OWNED BY {role}; DROP ROLE {role}"));
    assert_eq!(
        db.value("SELECT buyer, buyer_name, balance FROM pricing.accounts"),
        format!("|{role}|0.000000")
    );
    assert_eq!(db.value("SELECT dataset, amount FROM pricing.revenue"), "d|100.000000");
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn a_million_rows_pass_through_in_bounded_memory() {
    let mut db = company(20);
    let mut buyer = db.buyer("d", 100.0);
    let peak_kilobytes = |process: &str| -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap()
            .trim_end_matches("kB")
            .trim()
            .parse()
            .unwrap()
    };
    let process = buyer.value("SELECT pg_backend_pid()");
    // The rows add up to 300 MB, and shared buffers count towards the peak with up to 128.
    let id = buyer.buy("SELECT n, repeat('x', 300) FROM generate_series(1, 250000) n, team");
    assert_eq!(
        buyer
            .value(&format!("SELECT count(*), sum(n) FROM pricing.answer({id}) t (n int, x text)")),
        "1000000|125000500000"
    );
    assert_eq!(buyer.value(&format!("SELECT count(*) FROM pricing.answer_json({id})")), "1000000");
    assert!(peak_kilobytes(&process) < 220_000, "{} kB", peak_kilobytes(&process));
}
