//! The worker that makes a plain statement's purchase: rollbacks, races, kills and shortages.

use std::thread::scope;

use pg_test::{Server, Session};

use crate::BOOKS_BALANCE;
use crate::plain_sql::{market, purchases};

const WORKERS: &str =
    "pg_stat_activity WHERE backend_type = 'pg_pricing worker' AND datname = current_database()";
/// Runs for far longer than any test.
const ENDLESS: &str =
    "SELECT sum(id + a + b) FROM flight, generate_series(1, 99999) a, generate_series(1, 99999) b";

fn wait_for_work(admin: &mut Session) {
    admin.wait_until(&format!("EXISTS (SELECT FROM {WORKERS} AND state = 'active')"));
}

#[test]
fn no_rollback_undoes_a_charge() {
    let (mut db, mut analyst) = market("tuple");
    let ways = [
        "BEGIN; {}; ROLLBACK",
        "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; {}; ROLLBACK",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1; SAVEPOINT s; {}; ROLLBACK TO s; {}; COMMIT",
        "DO $$ BEGIN EXECUTE '{}'; RAISE 'undo'; EXCEPTION WHEN raise_exception THEN END $$",
        "BEGIN; CREATE TABLE got AS {}; PREPARE TRANSACTION 'bought'; ROLLBACK PREPARED 'bought'",
    ];
    for (id, way) in (1..).zip(ways) {
        let way = way.replace("{}", &format!("SELECT * FROM flight WHERE id = {id}"));
        way.split_inclusive("'bought';").for_each(|part| analyst.run(part));
        assert_eq!(analyst.balance(), f64::from(1000 - id), "{way}");
    }
    // The client reads one row and is gone.
    analyst.run("BEGIN; DECLARE c CURSOR FOR TABLE flight; FETCH 1 c");
    let role = analyst.value("SELECT current_user");
    drop(analyst);
    let mut analyst = db.connect(&role);
    let last = analyst.number("SELECT max(id) FROM pricing.purchases") as i64;
    assert_eq!((analyst.balance(), analyst.answer(last).len()), (940.0, 60));
    assert_eq!(analyst.rows("TABLE flight").len(), 60);
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn under_ceilings_and_past_the_allowance_it_works_as_buy_does() {
    let (mut db, mut analyst) = market("tuple");
    db.run("SELECT pricing.alter_dataset('d', quotes_per_day => 2)");
    let query = "SELECT * FROM flight WHERE delay = 37";
    analyst.run(&format!("{query}; SET pricing.max_price = 5"));
    for _ in 0..2 {
        analyst.fails("53400", "TABLE flight");
    }
    analyst.notices();
    assert!(analyst.fails("53400", query).message().starts_with("the price of 60.000000"));
    assert!(analyst.notices().concat().contains("has used up the exact quotes"));
    analyst.run("SET pricing.max_price = 60");
    analyst.fails("22000", "SELECT 1 / (id - 2) FROM flight WHERE id < 4");
    assert!(analyst.balance() < 999.0 && db.holds(BOOKS_BALANCE));
}

#[test]
fn a_worker_that_needs_its_own_sessions_lock_is_an_error_and_no_hang() {
    let (mut db, mut analyst) = market("tuple");
    analyst.run("BEGIN; SELECT pricing.buy('SELECT * FROM flight WHERE id = 1')");
    assert!(analyst.fails("55000", "TABLE flight").message().contains("holds the account"));
    analyst.run("ROLLBACK");

    let role = analyst.value("SELECT current_user");
    db.run(&format!("SET deadlock_timeout = '50ms'; BEGIN; LOCK flight; SET ROLE {role}"));
    let error = db.fails("40P01", "SELECT pricing.fetch_json('TABLE flight', 100)");
    assert!(error.hint().unwrap().contains("Commit or roll back"), "{error}");
    db.run("ROLLBACK");
    assert_eq!(purchases(&mut db), 0);
}

#[test]
fn a_worker_passes_ddl_that_waits_for_its_session() {
    let (mut db, mut analyst) = market("tuple");
    let mut seller = db.connect("postgres");
    let process = seller.value("SELECT pg_backend_pid()");
    analyst.run("BEGIN; TABLE flight LIMIT 0");
    scope(|scope| {
        scope.spawn(|| seller.run("ALTER TABLE flight ALTER day SET DEFAULT NULL"));
        db.wait_until(&format!("pg_blocking_pids({process}) <> '{{}}'"));
        assert_eq!(analyst.rows("TABLE flight").len(), 60);
        analyst.run("COMMIT");
    });
}

#[test]
fn a_cancel_or_a_kill_stops_the_worker_and_costs_nothing() {
    let (mut db, mut analyst) = market("support");
    let process = analyst.value("SELECT pg_backend_pid()");
    for (state, call) in [
        ("57014", format!("pg_cancel_backend({process})")),
        ("57014", format!("pg_cancel_backend(pid) FROM {WORKERS}")),
        ("40003", format!("pg_terminate_backend(pid) FROM {WORKERS}")),
    ] {
        scope(|scope| {
            scope.spawn(|| analyst.fails(state, ENDLESS));
            wait_for_work(&mut db);
            db.run(&format!("SELECT {call}"));
        });
        db.wait_until(&format!("NOT EXISTS (SELECT FROM {WORKERS} AND state = 'active')"));
    }
    analyst.fails("57014", &format!("SET statement_timeout = '200ms'; {ENDLESS}"));
    assert_eq!(purchases(&mut db), 0);

    // One that is killed while idle is replaced.
    analyst.run("SELECT day FROM flight");
    db.run(&format!("SELECT pg_terminate_backend(pid, 10000) FROM {WORKERS}"));
    analyst.run("SELECT day FROM flight");
    scope(|scope| {
        scope.spawn(|| analyst.client.simple_query(ENDLESS).unwrap_err());
        wait_for_work(&mut db);
        db.run(&format!("SELECT pg_terminate_backend({process})"));
    });
    db.wait_until(&format!("NOT EXISTS (SELECT FROM {WORKERS})"));
    assert!(purchases(&mut db) == 2 && db.holds(BOOKS_BALANCE));
}

/// A server with one free slot, and buyers `b0` to `b3`, who have 100 each for rows at 1.
fn small_server() -> (Server, Session) {
    let server = Server::create_with(&[
        "shared_preload_libraries=pg_pricing",
        "max_worker_processes=1",
        "max_logical_replication_workers=0",
        "pricing.max_price=1000",
    ]);
    let mut admin = server.connect("postgres", "postgres");
    admin.run(
        "CREATE EXTENSION pg_pricing; CREATE ROLE buyers;
         CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 300)",
    );
    admin.sell_under("tuple", "d", "t");
    admin.run("SELECT pricing.allow('d', 'buyers')");
    for n in 0..4 {
        admin.run(&format!(
            "CREATE ROLE b{n} LOGIN IN ROLE buyers CONNECTION LIMIT 2; SELECT pricing.deposit('b{n}', 100)"
        ));
    }
    (server, admin)
}

#[test]
fn more_buyers_than_workers_wait_and_none_overdraws_or_pays_twice() {
    let (server, mut admin) = small_server();
    // A buyer's two sessions ask for the same rows, and for more than the funds cover.
    let client = |n: usize| {
        let mut session = server.connect("postgres", &format!("b{}", n % 4));
        for low in (1..150).step_by(25) {
            let query = format!("SELECT * FROM t WHERE id BETWEEN {low} AND {low} + 24");
            match low < 100 {
                true => assert_eq!(session.rows(&query).len(), 25),
                false => drop(session.fails("53400", &query)),
            }
        }
    };
    scope(|scope| (0..8).for_each(|n| drop(scope.spawn(move || client(n)))));
    assert_eq!(admin.lines("SELECT DISTINCT balance FROM pricing.accounts"), ["0.000000"]);
    assert!(admin.holds(BOOKS_BALANCE));
    admin.wait_until(&format!("NOT EXISTS (SELECT FROM {WORKERS})"));

    // The wait for a slot ends with the statement's timeout.
    let [mut holder, mut blocked, mut waiting] =
        ["b0", "b0", "b1"].map(|b| server.connect("postgres", b));
    holder.run("BEGIN; SELECT pricing.buy('SELECT * FROM t WHERE id = 1')");
    scope(|scope| {
        scope.spawn(|| blocked.run("SELECT * FROM t WHERE id = 1"));
        wait_for_work(&mut admin);
        waiting.fails("57014", "SET statement_timeout = '100ms'; SELECT * FROM t WHERE id = 1");
        holder.run("COMMIT");
    });
    waiting.run("SELECT * FROM t WHERE id = 1");
    let process = waiting.value("SELECT pg_backend_pid()");
    let segments = || {
        let maps = std::fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
        maps.matches("/PostgreSQL.").count()
    };
    let before = segments();
    for _ in 0..5 {
        admin.run(&format!("SELECT pg_terminate_backend(pid, 10000) FROM {WORKERS}"));
        waiting.run("SELECT * FROM t WHERE id = 1");
    }
    assert_eq!(segments(), before);
}

#[test]
fn what_was_read_stays_paid_after_a_crash_and_a_standby_names_the_primary() {
    let (server, _) = small_server();
    server
        .connect("postgres", "b0")
        .run("SET synchronous_commit = off; SELECT * FROM t WHERE id < 11");
    server.crash_and_recover();
    assert_eq!(server.connect("postgres", "b0").balance(), 90.0);

    let standby = server.standby();
    let mut reader = standby.connect("postgres", "b0");
    assert_eq!(reader.lines("EXPLAIN SELECT * FROM t WHERE id < 13")[1], "  Price: 2.000000");
    reader.run("TABLE t LIMIT 0");
    for statement in
        ["TABLE t", "SELECT pricing.fetch_json('TABLE t', 9)", "SELECT pricing.buy('TABLE t')"]
    {
        assert!(reader.fails("25006", statement).message().contains("on the primary"));
    }
}
