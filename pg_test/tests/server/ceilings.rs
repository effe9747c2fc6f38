//! Quotes that leak nothing, and the bisection that they stop.

use pg_test::database::{literal, price_of};
use pg_test::generate::Generator;
use pg_test::{Database, Session};

use crate::{BOOKS_BALANCE, company};

/// All that a buyer can observe of a query without letting a purchase commit.
fn observe(buyer: &mut Session, query: &str) -> String {
    let query = literal(query);
    let calls = [
        format!("SELECT pricing.price_query({query}), pricing.price_bundle(ARRAY[{query}]), pricing.quote({query})"),
        format!("SELECT * FROM pricing.explain_price({query})"),
        format!("SELECT pricing.buy({query}, 0.5) > 0"),
        format!(
            "SELECT pricing.buy({query}) > 0; TABLE pricing.accounts; SELECT amount, columns FROM pricing.purchases;
             SELECT amount FROM pricing.ledger; TABLE pricing.buyer_statements;
             SELECT pricing.quote({query}), pricing.quote('TABLE staff'), pricing.quote('TABLE open');
             SELECT pricing.buy('TABLE staff') > 0; TABLE pricing.accounts;
             CREATE TEMP TABLE counted AS SELECT; SELECT cmin FROM counted;
             SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'transactionid'"
        ),
        format!("SELECT pricing.buy({query}) > 0; SELECT pricing.buy('TABLE team'), pricing.buy('TABLE staff')"),
    ];
    let outcome = |call: String| {
        let outcome = buyer.try_rows(&format!("BEGIN; {call}")).map_err(|error| format!("{error}"));
        buyer.run("ROLLBACK");
        format!("{outcome:?}\n")
    };
    calls.map(outcome).concat()
}

/// A query whose `?` is a guess about a secret salary, which is 40.
fn guess(probe: &str, bound: i32) -> String {
    probe.replace('?', &format!("(SELECT salary FROM staff WHERE id = 5) < {bound}"))
}

/// Narrows the salary down by whether a query that hangs on a guess costs all of table `team`.
fn bisect(buyer: &mut Session) -> i32 {
    let (mut low, mut high) = (-1000, 1000);
    while high - low > 1 {
        let middle = (low + high) / 2;
        let is_below = buyer.price(&guess("SELECT * FROM team WHERE ?", middle)) >= 50.0;
        *(if is_below { &mut high } else { &mut low }) = middle;
    }
    low
}

#[test]
fn bisection_works_under_exact_quotes_and_learns_nothing_under_ceilings() {
    let mut db = company(200);
    db.run("CREATE TABLE open (id int PRIMARY KEY, a int); INSERT INTO open VALUES (1, 1), (2, 2)");
    db.sell("e", "open", 10);
    let mut buyer = db.buyer("d", 99.0);
    let role = buyer.value("SELECT current_user");
    db.run(&format!(
        "SELECT pricing.allow('e', '{role}'); SELECT pricing.alter_dataset('e', price => 1)"
    ));
    let probes = [
        "SELECT * FROM team WHERE ?",
        "SELECT 1 / (?)::int FROM team",
        "SELECT * FROM open WHERE ?",
        "SELECT ('\\x' || CASE WHEN ? THEN '0' END)::bytea FROM team",
    ];
    for (quotes, leaks) in [("exact", true), ("ceiling", false)] {
        db.run(&format!("SELECT pricing.alter_dataset('d', quotes => '{quotes}')"));
        assert_eq!(bisect(&mut buyer) == 40, leaks);
        for probe in probes {
            let looks = [-1000, 0, 25, 40, 41, 45, 1000]
                .map(|bound| observe(&mut buyer, &guess(probe, bound)));
            assert_eq!(
                looks.iter().any(|look| *look != looks[0]),
                leaks,
                "{quotes}: {probe}\n{looks:#?}"
            );
        }
    }
    assert_eq!(buyer.balance(), 99.0);
}

#[test]
fn a_buyer_is_quoted_the_ceiling_and_charged_the_exact_price() {
    let mut db = company(200);
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = db.buyer("d", 100.0);
    let query = "SELECT name FROM staff WHERE id % 8 = 3";
    let (exact, ceiling) = (db.price(query), db.price("SELECT id, name FROM staff"));
    assert!(0.0 < exact && exact < ceiling && buyer.price(query) == ceiling);
    buyer.fails("53400", &format!("SELECT pricing.buy('{query}', {exact})"));
    buyer.run("BEGIN");
    let id = buyer.buy(query);
    assert_eq!(buyer.balance(), 100.0 - ceiling);
    buyer.run("COMMIT");
    assert_eq!(
        (buyer.balance(), buyer.number("SELECT amount FROM pricing.purchases")),
        (100.0 - exact, exact)
    );
    assert_eq!(
        (buyer.answer(id), buyer.quote(query)),
        (vec![r#"{"name":"cy"}"#.to_owned()], ceiling - exact)
    );
    // Which rows the seller has written is not for a quote to show.
    db.run("UPDATE staff SET bonus = 3 WHERE id = 8");
    assert_eq!(buyer.quote(query), ceiling);
    buyer.buy(query);
    assert!(buyer.balance() == 100.0 - exact && db.holds(BOOKS_BALANCE));
}

#[test]
fn a_failure_on_the_data_is_an_answer_that_is_paid_for() {
    let mut db = company(800);
    let query = "SELECT 1 / salary FROM staff";
    let mut buyer = db.buyer("d", 100.0);
    buyer.fails("22012", &price_of(query));
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let id = buyer.buy(query);
    buyer.fails("22000", &format!("SELECT pricing.answer_json({id})"));
    let discloses_the_same = db.price("SELECT EXISTS (SELECT FROM staff WHERE salary = 0)");
    assert!(discloses_the_same > 0.0 && buyer.balance() == 100.0 - discloses_the_same);
}

#[test]
fn past_the_work_limit_the_ceiling_is_the_price() {
    let mut db = company(100);
    let name = db.name.clone();
    db.run(&format!("SELECT pricing.alter_dataset('d', quotes => 'ceiling'); ALTER DATABASE {name} SET pricing.max_rerun_rows = 1"));
    let mut buyer = db.buyer("d", 100.0);
    let query = "SELECT rank() OVER (ORDER BY salary) FROM staff";
    let quote = buyer.quote(query);
    let id = buyer.buy(query);
    assert_eq!(
        (buyer.answer(id).len(), buyer.balance(), buyer.quote("TABLE team")),
        (8, 100.0 - quote, 50.0)
    );
    buyer.buy(query);
    buyer.buy("TABLE staff");
    assert_eq!(buyer.balance(), 50.0);
}

#[test]
fn no_price_is_above_its_ceiling() {
    for (seed, formula) in
        (4000..).zip(["coverage", "entropy_gain", "shannon_entropy", "q_entropy"])
    {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.sell("d", "t0,t1,t2", 1);
        db.run(&format!("SELECT pricing.use_support_pricing('d', 100, '{formula}', 150, seed => 1); SELECT pricing.alter_dataset('d', quotes => 'ceiling')"));
        let mut buyer = db.buyer("d", 200.0);
        let mut bought = Vec::new();
        for query in (0..12).map(|_| generator.query()) {
            assert!(db.price(&query) <= buyer.price(&query), "{formula}: {query}");
            buyer.buy(&query);
            bought.push(query);
        }
        let bundle = db.bundle_price(&bought.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(buyer.number("SELECT sum(amount) FROM pricing.purchases"), bundle, "{formula}");
    }
}

#[test]
fn no_price_is_above_its_ceiling_after_heavy_deletes_with_any_history() {
    let queries = ["SELECT a FROM t", "SELECT b FROM t", "SELECT sum(a) FROM u", "TABLE t"];
    for formula in ["coverage", "entropy_gain", "shannon_entropy", "q_entropy"] {
        let mut db = Database::new(
            "CREATE TABLE t (id int PRIMARY KEY, a int, b int); CREATE TABLE u (id int PRIMARY KEY, a int);
             INSERT INTO t SELECT n, n, -n FROM generate_series(1, 500) n; INSERT INTO u SELECT id, a FROM t",
        );
        db.sell_by("support", "d", "t,u", &format!(", 100, '{formula}', 40, seed => 1"));
        db.run(
            "SELECT pricing.alter_dataset('d', floor => 0);
             CREATE TABLE changes AS SELECT id AS neighbor, relation, (old ->> 'id')::int AS id, old -> 'b' <> new -> 'b' AS in_b
             FROM pricing.neighbors('d'),
                 ROWS FROM (jsonb_array_elements(old_rows), jsonb_array_elements(new_rows)) r (old, new)",
        );
        // The second buyer owns one neighbor, which is free under entropy_gain and the next is not.
        let mut buyers = [(); 2].map(|()| db.buyer("d", 1000.0));
        let alone = db.value("SELECT min(id) FROM changes WHERE relation = 'u'::regclass");
        buyers[1].buy(&format!("SELECT a FROM u WHERE id = {alone}"));
        for change in [
            "SELECT",
            "UPDATE u SET a = a",
            "DELETE FROM t WHERE id IN (SELECT id FROM changes WHERE in_b)",
            "DELETE FROM t WHERE id % 4 > 0",
        ] {
            db.run(change);
            for (buyer, query) in (0..2).flat_map(|buyer| queries.map(|query| (buyer, query))) {
                let [exact, ceiling] = ["exact", "ceiling"].map(|kind| {
                    db.run(&format!("SELECT pricing.alter_dataset('d', quotes => '{kind}')"));
                    [buyers[buyer].price(query), buyers[buyer].quote(query)]
                });
                assert!(
                    exact[0] <= ceiling[0] && exact[1] <= ceiling[1],
                    "{formula}, {change}, buyer {buyer}, {query}: {exact:?} is above {ceiling:?}"
                );
            }
        }
    }
}

#[test]
fn a_failure_rolls_back_no_transaction_id_for_a_buyer_to_find() {
    // On a server of its own, where every id is this session's.
    let server = pg_test::Server::create();
    let mut session = server.connect("postgres", "postgres");
    session.run(
        "CREATE EXTENSION pg_pricing; CREATE TABLE t AS SELECT generate_series(0, 3) AS n; CREATE ROLE buyer;
         SELECT pricing.create_dataset('d', '{t}', 1); SELECT pricing.alter_dataset('d', quotes => 'ceiling');
         SELECT pricing.allow('d', 'buyer'); SELECT pricing.deposit('buyer', 1); SET ROLE buyer",
    );
    let own: u64 = session.value("BEGIN; SELECT pg_current_xact_id()").parse().unwrap();
    session.buy("SELECT 1 / n FROM t");
    match session.try_rows(&format!("SELECT pg_xact_status('{}')", own + 1)) {
        Ok(rows) => assert_ne!(rows[0][0].as_deref(), Some("aborted")),
        Err(error) => assert!(error.message().contains("is in the future"), "{error}"),
    }
}
