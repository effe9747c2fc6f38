//! The allowance of exact quotes: what counts, for whom, and what is left past it.

use std::path::Path;

use pg_test::database::{price_of, unique_name};
use pg_test::{Database, MODELS, Server, Session};

use crate::BOOKS_BALANCE;

const TABLE: &str =
    "CREATE TABLE t AS SELECT n AS id, n % 5 AS a, n % 7 AS b FROM generate_series(1, 20) n;
                     ALTER TABLE t ADD PRIMARY KEY (id)";
/// Its ceiling is above its price under every model.
const QUERY: &str = "SELECT id, a FROM t WHERE id < 4";

fn limit(db: &mut Session, dataset: &str, quotes: i32) {
    db.run(&format!("SELECT pricing.alter_dataset('{dataset}', quotes_per_day => {quotes})"));
}

fn market(model: &str, quotes: i32) -> Database {
    let mut db = Database::new(TABLE);
    db.sell_under(model, "d", "t");
    limit(&mut db, "d", quotes);
    db
}

/// The same on a server of its own, with the buyer `ann`.
fn own_market(quotes: i32) -> (Server, Session) {
    let server = Server::create();
    let mut admin = server.connect("postgres", "postgres");
    admin.run(&format!("CREATE EXTENSION pg_pricing; CREATE ROLE ann LOGIN; {TABLE}"));
    admin.sell("d", "t", 100);
    admin.run("SELECT pricing.allow('d', 'ann'), pricing.deposit('ann', 100)");
    limit(&mut admin, "d", quotes);
    (server, admin)
}

/// All that the session sees in the view.
fn used(session: &mut Session) -> f64 {
    session.number("SELECT coalesce(sum(used), 0) FROM pricing.quote_usage")
}

#[test]
fn the_settings_have_defaults_and_bounds() {
    let mut db = Database::new(&format!("{TABLE}; SELECT pricing.create_dataset('d', '{{t}}')"));
    for (change, shown) in [
        ("quotes => 'exact'", "0.5|10000"),
        ("min_price => 0", "0|10000"),
        ("min_price => 1, quotes_per_day => 0", "0.5|0"),
        ("floor => 0.3, quotes_per_day => -1", "0.3|"),
        ("min_price => 0", "0.3|"),
        ("floor => 1, quotes_per_day => 2147483647", "1|2147483647"),
    ] {
        db.run(&format!("SELECT pricing.alter_dataset('d', {change})"));
        assert_eq!(db.value("SELECT floor, quotes_per_day FROM pricing.datasets"), shown);
    }
    for change in ["floor => -0.1", "floor => 1.01", "floor => 'NaN'", "quotes_per_day => -2"] {
        db.fails("22023", &format!("SELECT pricing.alter_dataset('d', {change})"));
    }
}

#[test]
fn past_it_a_buyer_gets_what_ceiling_quotes_give_under_every_model() {
    let look = |buyer: &mut Session| {
        buyer.value(&format!(
            "SELECT pricing.price_query(q), pricing.price_bundle(ARRAY[q]), pricing.quote(q),
                    (SELECT sum(amount) FROM pricing.explain_price(q)) FROM (VALUES ('{QUERY}')) v (q)"
        ))
    };
    for model in MODELS {
        let mut db = market(model, 4);
        let (mut buyer, mut other) = (db.buyer("d", 100.0), db.buyer("d", 100.0));
        let (exact, price) = (look(&mut db), db.price(QUERY));
        assert_eq!((look(&mut buyer), buyer.notices()), (exact.clone(), vec![]), "{model}");
        let past = look(&mut buyer);
        let notices = buyer.notices();
        assert!(notices.len() == 4 && notices[0].contains("has used up"), "{notices:?}");
        assert!(buyer.price(QUERY) > price && look(&mut other) == exact, "{model}");

        // A purchase is checked and shown at the ceiling, charged exactly, and earns no quote.
        let ceiling = buyer.quote(QUERY);
        buyer.fails("53400", &format!("SELECT pricing.buy('{QUERY}', {price})"));
        buyer.run(&format!("BEGIN; SELECT pricing.buy('{QUERY}')"));
        assert_eq!(buyer.balance(), 100.0 - ceiling, "{model}");
        buyer.run("COMMIT");
        assert_eq!((buyer.balance(), used(&mut buyer)), (100.0 - price, 4.0), "{model}");
        assert!(db.holds(BOOKS_BALANCE));

        limit(&mut db, "d", -1);
        assert_eq!(look(&mut other), exact, "{model}");
        db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling', quotes_per_day => 9)");
        assert_eq!((look(&mut other), used(&mut other)), (past, 4.0), "{model}");
    }
}

#[test]
fn only_a_purchase_that_commits_does_not_count() {
    let mut db = market("support", 100);
    let mut buyer = db.buyer("d", 100.0);
    let (buy, prepared) = (format!("SELECT pricing.buy('{QUERY}')"), unique_name("sale"));
    let price = price_of(QUERY);
    for (statements, state, counted) in [
        (format!("BEGIN READ ONLY; {price}; ROLLBACK"), None, 1),
        (format!("BEGIN READ ONLY; {buy}"), Some("25006"), 0),
        (price_of("SELECT 1 / a FROM t"), Some("22012"), 1),
        (price_of("SELECT missing FROM t"), Some("42703"), 0),
        ("SELECT pricing.buy('SELECT 1 / a FROM t')".into(), Some("22012"), 1),
        (format!("SELECT pricing.buy('{QUERY}', 0)"), Some("53400"), 1),
        (format!("BEGIN; {buy}; ROLLBACK"), None, 1),
        (format!("BEGIN; SAVEPOINT s; {buy}; ROLLBACK TO s; COMMIT"), None, 1),
        (
            format!("BEGIN; SAVEPOINT s; SAVEPOINT r; {buy}; RELEASE r; ROLLBACK TO s; COMMIT"),
            None,
            1,
        ),
        (format!("BEGIN; {buy}; PREPARE TRANSACTION '{prepared}'"), None, 1),
        (format!("ROLLBACK PREPARED '{prepared}'"), None, 0),
        (
            format!(
                "DO $$ BEGIN PERFORM pricing.buy('{QUERY}'); RAISE 'no'; EXCEPTION WHEN raise_exception THEN END $$"
            ),
            None,
            1,
        ),
        (buy.clone(), None, 0),
        (
            format!(
                "BEGIN; {buy}; SAVEPOINT s; {buy}; RELEASE s; SAVEPOINT r; ROLLBACK TO r; COMMIT"
            ),
            None,
            0,
        ),
        (
            format!("BEGIN; {buy}; {price}; SAVEPOINT s; {buy}; ROLLBACK TO s; {buy}; COMMIT"),
            None,
            2,
        ),
    ] {
        let before = used(&mut db);
        match state {
            Some(state) => drop(buyer.fails(state, &statements)),
            None => buyer.run(&statements),
        }
        // The session's next commit must give nothing back either.
        buyer.run("ROLLBACK; SELECT");
        assert_eq!(used(&mut db) - before, f64::from(counted), "{statements}");
    }

    let (before, pid) = (used(&mut db), buyer.value("SELECT pg_backend_pid()"));
    buyer.run(&format!("BEGIN; {buy}"));
    assert!(db.holds(&format!("pg_terminate_backend({pid}, 60000)")));
    assert_eq!(used(&mut db), before + 1.0);
}

#[test]
fn sessions_share_it_and_together_get_no_more() {
    let mut db = market("tuple", 30);
    let role = db.buyer("d", 1.0).value("SELECT current_user");
    let exact = db.price(QUERY);
    let ask = |mut session: Session| {
        std::thread::spawn(move || (0..20).filter(|_| session.price(QUERY) == exact).count())
    };
    let sessions = [(); 4].map(|()| db.connect(&role));
    let seen: usize = sessions.map(ask).into_iter().map(|thread| thread.join().unwrap()).sum();
    assert_eq!((seen, used(&mut db)), (30, 30.0));
    assert!(db.connect(&role).price(QUERY) > exact);
}

#[test]
fn a_member_of_a_group_has_one_allowance_and_a_reader_needs_none() {
    let mut db = market("tuple", 1);
    let [group, ann, bob, cy, dee, gateway, reader, seller] =
        ["group", "ann", "bob", "cy", "dee", "gateway", "reader", "seller"].map(|own| db.role(own));
    db.run(&format!(
        "GRANT {group} TO {ann}, {bob}, {cy}, {dee}, {reader}; GRANT SELECT ON t TO {reader};
         ALTER ROLE {gateway} NOINHERIT; GRANT {cy}, {dee} TO {gateway};
         ALTER TABLE t OWNER TO {seller}; SELECT pricing.allow('d', '{group}'), pricing.deposit('{reader}', 9)"
    ));
    let exact = db.price(QUERY);
    for (login, role, is_exact) in [
        (&ann, &ann, true),
        (&ann, &group, false),
        (&bob, &group, true),
        (&bob, &bob, false),
        (&gateway, &cy, true),
        (&gateway, &dee, true),
        (&cy, &cy, false),
        (&"postgres".to_owned(), &dee, false),
        (&reader, &reader, true),
        (&reader, &reader, true),
        (&seller, &seller, true),
        (&seller, &seller, true),
    ] {
        let mut session = db.connect(login);
        session.run(&format!("SET ROLE {role}"));
        assert_eq!(session.quote(QUERY) == exact, is_exact, "{login} as {role}");
    }
    let view =
        "SELECT dataset, buyer, used, remaining FROM pricing.quote_usage ORDER BY buyer::text";
    let lines = [&ann, &bob, &cy, &dee].map(|role| format!("d|{role}|1|0"));
    assert_eq!(db.connect(&seller).lines(view), lines);
    assert_eq!(db.connect(&bob).lines(view), lines[1..2]);
    assert_eq!(db.connect(&reader).lines("SELECT * FROM pricing.counted_quotes()"), [""; 0]);

    // It belongs to the role, and not to the grant.
    db.run(&format!("REVOKE {group} FROM {ann}; SELECT pricing.allow('d', '{ann}')"));
    assert!(db.connect(&ann).price(QUERY) > exact);
}

#[test]
fn a_join_counts_at_each_dataset_or_at_none() {
    let mut db = market("support", 5);
    db.run("CREATE TABLE u AS SELECT id, b AS c FROM t; ALTER TABLE u ADD PRIMARY KEY (id)");
    db.sell("e", "u", 100);
    limit(&mut db, "e", 1);
    let mut buyer = db.buyer("d", 100.0);
    db.run(&format!("SELECT pricing.allow('e', '{}')", buyer.value("SELECT current_user")));
    let join = "SELECT a, c FROM t JOIN u USING (id) WHERE id < 4";
    assert!(buyer.price(join) == db.price(join) && buyer.price(join) > db.price(join));
    assert_eq!(buyer.price(QUERY), db.price(QUERY));
    let view = "SELECT dataset, used, remaining FROM pricing.quote_usage ORDER BY 1";
    assert_eq!(buyer.lines(view), ["d|2|3", "e|1|0"]);
}

#[test]
fn a_recommendation_counts_once_unless_it_is_paid_for() {
    let mut db = market("support", 3);
    db.run("SELECT pricing.build_join_graph('d')");
    let mut buyer = db.buyer("d", 100.0);
    let (free, paid) = (
        "SELECT price FROM pricing.recommend('{t.a,t.b}', 500)",
        "SELECT pricing.buy_recommendation('{t.a,t.b}', 500)",
    );
    for (fee, statement, count) in [
        (0, free.to_owned(), 1.0),
        (0, paid.to_owned(), 2.0),
        (1, paid.to_owned(), 2.0),
        (1, format!("BEGIN; {paid}; ROLLBACK"), 3.0),
    ] {
        db.run(&format!("SELECT pricing.build_join_graph('d', fee => {fee})"));
        buyer.run(&statement);
        assert_eq!((used(&mut buyer), buyer.notices()), (count, vec![]), "{statement}");
    }
    db.run("SELECT pricing.build_join_graph('d', fee => 0)");
    assert_eq!((buyer.lines(free).len(), buyer.notices().len(), used(&mut buyer)), (1, 1, 3.0));
}

#[test]
fn it_outlasts_a_crash_and_a_standby_counts_for_itself() {
    let (primary, mut admin) = own_market(2);
    let exact = admin.price(QUERY);
    let are_exact = |server: &Server, count: usize| -> Vec<bool> {
        (0..count).map(|_| server.connect("postgres", "ann").price(QUERY) == exact).collect()
    };
    assert_eq!(are_exact(&primary, 1), [true]);
    assert_eq!(are_exact(&primary.standby(), 3), [true, true, false]);
    primary.crash_and_recover();
    assert_eq!(are_exact(&primary, 2), [true, false]);
}

#[test]
fn a_new_day_starts_afresh_and_removes_the_last() {
    let (server, mut admin) = own_market(1);
    let (mut ann, exact) = (server.connect("postgres", "ann"), admin.price(QUERY));
    assert!(ann.price(QUERY) == exact && ann.price(QUERY) > exact);
    let root = Path::new(&server.directory).join("data/pg_stat_tmp/pg_pricing");
    let days =
        || std::fs::read_dir(&root).unwrap().map(|day| day.unwrap().path()).collect::<Vec<_>>();
    let today = days();
    let number: u64 = today[0].file_name().unwrap().to_str().unwrap().parse().unwrap();
    std::fs::rename(&today[0], root.join((number - 1).to_string())).unwrap();
    assert_eq!(used(&mut admin), 0.0);
    assert!(ann.price(QUERY) == exact && ann.price(QUERY) > exact);
    assert_eq!(days(), today);

    // What cannot be counted is not shown.
    std::fs::remove_dir_all(&root).unwrap();
    std::fs::write(&root, "").unwrap();
    ann.fails("58030", &price_of(QUERY));
}
