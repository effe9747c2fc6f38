//! Finding what is on sale, teams, payments that count once, and what sellers and monitors see.

use std::thread::scope;

use pg_test::{Database, MODELS, Session};

use crate::BOOKS_BALANCE;

const TABLE: &str = "
    CREATE TABLE t AS SELECT n AS id, (n * 7 % 13)::numeric(4,1) AS a FROM generate_series(1, 40) n;
    ALTER TABLE t ADD PRIMARY KEY (id); COMMENT ON COLUMN t.a IS 'metres'; COMMENT ON TABLE t IS 'heights'";

fn market(model: &str) -> Database {
    let mut db = Database::new(TABLE);
    db.sell_under(model, "d", "t");
    db
}

fn newcomer(db: &mut Database) -> (String, Session) {
    let role = db.role("newcomer");
    db.run(&format!("ALTER ROLE {role} SET session_preload_libraries = pg_pricing"));
    (role.clone(), db.connect(&role))
}

#[test]
fn the_catalog_lists_what_a_role_may_buy_or_is_shown() {
    let mut db = market("support");
    let ((role, mut shown), (_, mut other)) = (newcomer(&mut db), newcomer(&mut db));
    let listed = "SELECT DISTINCT may_buy FROM pricing.catalog";
    assert!(shown.lines(listed).is_empty());
    db.run(&format!("SELECT pricing.show_dataset('d', '{role}'), pricing.alter_dataset('d', description => 'It''s ours')"));
    assert_eq!(
        shown.lines("SELECT dataset, relation, attribute, type, description, relation_description, dataset_description, price::int FROM pricing.catalog"),
        ["d|t|id|integer||heights|It's ours|100", "d|t|a|numeric(4,1)|metres|heights|It's ours|100"]
    );
    assert!(other.lines(listed).is_empty());
    db.run("SELECT pricing.show_dataset('d')");
    assert_eq!(db.value("SELECT shown_to FROM pricing.datasets"), format!("{{{role},public}}"));
    for session in [&mut shown, &mut other] {
        assert_eq!(session.lines(listed), ["f"]);
        session.fails("42501", "SELECT pricing.price_query('TABLE t')");
        session.fails("42501", "TABLE t LIMIT 0");
        for call in ["show_dataset('d')", "allow('d', 'public')", "set_plan('d', 0)"] {
            session.fails("42501", &format!("SELECT pricing.{call}"));
        }
    }
    db.run(&format!("SELECT pricing.hide_dataset('d'), pricing.allow('d', '{role}'::regrole)"));
    assert_eq!((shown.lines(listed), other.lines(listed).len()), (vec!["t".into()], 0));
    db.run("SELECT pricing.alter_dataset('d', description => '')");
    assert!(db.holds("description IS NULL FROM pricing.datasets"));
}

#[test]
fn a_free_sample_is_open_to_everyone_without_an_account_or_a_limit() {
    let mut db = Database::new(TABLE);
    db.run("SELECT pricing.create_dataset('d', '{t}', 0), pricing.build_join_graph('d'), pricing.allow('d', 'public')");
    let (role, mut anyone) = newcomer(&mut db);
    assert_eq!(anyone.rows("TABLE t").len(), 40);
    assert!(anyone.holds("is_public FROM pricing.datasets"));
    assert_eq!(anyone.value("SELECT relation FROM pricing.join_tables"), "t");
    db.run("SELECT pricing.disallow('d', 'public')");
    anyone.fails("42501", "TABLE t");
    db.fails("42704", "SELECT pricing.allow('d', 'no_such_role')");
    db.fails("22023", "SELECT pricing.allow('d', '-')");

    db.run(&format!("ALTER TABLE t OWNER TO {role}; REVOKE ALL ON FUNCTION pricing.allow(text, regrole) FROM PUBLIC"));
    anyone.fails("42501", "SELECT pricing.allow('d', 'public')");
}

#[test]
fn a_team_has_one_account_and_one_history_under_every_model() {
    for model in MODELS {
        let mut db = market(model);
        db.run("SELECT pricing.alter_dataset('d', floor => 0.5)");
        let team = db.buyer("d", 1000.0).value("SELECT current_user");
        let ((first, mut one), (second, mut two)) = (newcomer(&mut db), newcomer(&mut db));
        one.fails("42501", &format!("SELECT pricing.set_team('{team}')"));
        db.run(&format!("GRANT {team} TO {first}, {second}"));
        one.fails("42501", &format!("SELECT pricing.set_team('{team}', '{second}')"));
        one.run(&format!("SELECT pricing.set_team('{team}'); SET pricing.max_price = 100"));
        two.run(&format!("SET ROLE {team}; SET pricing.max_price = 100"));

        one.run("SELECT pricing.set_budget(1)");
        assert!(one.fails("53400", "TABLE t").detail().unwrap().contains(&first), "{model}");
        one.run("SELECT pricing.set_budget(NULL)");
        one.run("SELECT * FROM t WHERE id <= 20");
        assert_eq!(two.quote("SELECT a FROM t WHERE id <= 20"), 0.0, "{model}");
        two.run("TABLE t");
        assert_eq!(one.quote("SELECT a FROM t"), 0.0, "{model}");
        assert_eq!(
            one.number("SELECT sum(balance) FROM pricing.accounts"),
            1000.0 - db.price("TABLE t"),
            "{model}"
        );
        let names = [format!("{team}|{first}"), format!("{team}|{second}")];
        assert_eq!(one.lines("SELECT buyer, member FROM pricing.purchases ORDER BY id"), names);
        assert_eq!(db.lines("SELECT buyer, member FROM pricing.sales ORDER BY purchase"), names);
        assert_eq!(one.answer(2).len(), 40);
        assert_eq!(
            db.value(&format!("SELECT team FROM pricing.accounts WHERE buyer_name = '{first}'")),
            team
        );
        one.fails("55000", "BEGIN; SELECT pricing.buy('TABLE t'); TABLE t");
        one.run("ROLLBACK");

        db.run(&format!("REVOKE {team} FROM {first}; SELECT pricing.allow('d', '{first}')"));
        one.fails("53400", "TABLE t");
        one.fails("42501", "SELECT pricing.answer_json(1)");
        assert_eq!(one.value("SELECT count(*) FROM pricing.purchases"), "0");
        assert!(db.holds(BOOKS_BALANCE));
    }
}

#[test]
fn a_seller_sees_their_sales_and_only_the_queries_that_buyers_were_told_of() {
    let mut db = market("tuple");
    let ((seller, mut own), (_, mut other)) = (newcomer(&mut db), newcomer(&mut db));
    db.run(&format!("ALTER TABLE t OWNER TO {seller}"));
    let mut buyer = db.buyer("d", 100.0);
    for (id, shows) in [(2, false), (5, true), (6, false), (7, true)] {
        own.run(&format!("SELECT pricing.alter_dataset('d', shows_queries => {shows})"));
        assert_eq!(buyer.holds("bool_and(shows_queries) FROM pricing.catalog"), shows);
        buyer.run(&format!(
            "SELECT pricing.buy('SELECT * FROM t WHERE id < $1', params => '{{{id}}}')"
        ));
        assert_eq!(buyer.notices().concat().contains("sees this query"), shows);
    }
    let name = buyer.value("SELECT current_user");
    assert_eq!(
        own.lines(&format!(
            "SELECT amount::int, query IS NOT NULL, params FROM pricing.sales WHERE buyer = '{name}'::regrole ORDER BY purchased_at"
        )),
        ["1|f|", "3|t|{5}", "1|f|", "1|t|{7}"]
    );
    for session in [&mut buyer, &mut other] {
        assert!(session.lines("TABLE pricing.sales").is_empty());
    }
}

#[test]
fn a_reference_counts_once_also_in_a_race() {
    let mut db = market("tuple");
    let ((role, mut buyer), (other, _)) = (newcomer(&mut db), newcomer(&mut db));
    let call = |function: &str, amount: i32| {
        format!("SELECT pricing.{function}('{role}', {amount}, reference => 'pi_1''é')")
    };
    scope(|scope| {
        for mut session in [(); 4].map(|()| db.connect("postgres")) {
            scope.spawn(move || session.run(&call("deposit", 100)));
        }
    });
    db.run(&call("deposit", 100).replace("pi_", "\u{feff} pi_").replace('é', "é \r\n"));
    assert_eq!(buyer.balance(), 100.0);
    db.fails("23505", &call("deposit", 99));
    db.fails("23505", &call("deposit", 100).replace(&role, &other));
    // The repeat is no overdraft.
    db.run(&[call("withdraw", 70), call("withdraw", 70)].join(";"));
    assert_eq!(db.notices().pop().unwrap(), "withdrawal \"pi_1'é\" is recorded already");
    db.fails("22023", &format!("SELECT pricing.deposit('{role}', 1, ' ')"));
    db.run(&format!("SELECT pricing.deposit('{role}', 1), pricing.deposit('{role}', 1)"));
    assert_eq!(
        (buyer.balance(), buyer.number("SELECT count(reference) FROM pricing.ledger")),
        (32.0, 2.0)
    );
}

#[test]
fn a_monitor_sees_counts_and_stale_datasets_and_nothing_else() {
    let mut db = market("support");
    let (role, mut monitor) = newcomer(&mut db);
    db.buyer("d", 100.0).buy("TABLE t");
    let status =
        "SELECT dataset, tables, missing_tables, is_stale, buyers, sales FROM pricing.status";
    assert!(monitor.lines(status).is_empty());
    db.run(&format!("GRANT pg_monitor TO {role}"));
    for (change, expected) in [
        ("SELECT", "d|1|0|f|1|1"),
        ("UPDATE t SET a = 0 WHERE id = 1", "d|1|0|t|1|1"),
        ("SELECT pricing.refresh_dataset('d')", "d|1|0|f|1|1"),
        ("DROP TABLE t", "d|0|1|t|1|1"),
    ] {
        db.run(change);
        assert_eq!(monitor.value(status), expected, "{change}");
    }
    let readable = monitor.lines(
        "SELECT relname FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relkind IN ('r', 'v')
             AND has_table_privilege(oid, 'SELECT') ORDER BY 1",
    );
    let has_rows = |name: &&String| monitor.holds(&format!("EXISTS (TABLE pricing.{name})"));
    assert_eq!(Vec::from_iter(readable.iter().filter(has_rows)), ["settings", "status"]);

    let plain = db.role("plain");
    let setting = "SELECT setting FROM pricing.settings WHERE name = 'pricing.max_answer_size'";
    assert_eq!(db.connect(&plain).value(setting), "1GB");
}
