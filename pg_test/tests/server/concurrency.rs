//! Several connections at once, a crash, and a move to another cluster.

use std::process::Stdio;
use std::thread::{scope, sleep};
use std::time::Duration;

use pg_test::database::{output_of, price_of};
use pg_test::{Server, Session, oracle};

use crate::{BOOKS_BALANCE, company};

const SHOP: &str = "CREATE EXTENSION pg_pricing;
    CREATE TABLE t (id int PRIMARY KEY, a int, b text); INSERT INTO t SELECT n, n % 13, 'b' || n % 7 FROM generate_series(1, 300) n;
    SELECT pricing.create_dataset('d', '{t}'); SELECT pricing.use_support_pricing('d', 100, support_size => 600);
    CREATE ROLE buyers; SELECT pricing.allow('d', 'buyers');
    DO $$ BEGIN FOR i IN 0..3 LOOP
        EXECUTE format('CREATE ROLE b%s LOGIN IN ROLE buyers', i); PERFORM pricing.deposit(('b' || i)::regrole, 1e6);
    END LOOP; END $$";

const PURCHASES_ARE_WHOLE: &str = "(SELECT count(*) FROM pricing.purchase) = ALL (
    SELECT count(*) FROM pricing.stored_answer UNION ALL SELECT count(DISTINCT purchase) FROM pricing.answer_chunk
    UNION ALL SELECT count(*) / 2 FROM pricing.entry WHERE kind = 'purchase')";

fn shop() -> (Server, Session) {
    let server = Server::create();
    let mut admin = server.connect("postgres", "postgres");
    admin.run(SHOP);
    (server, admin)
}

/// Eight clients, two for each buyer.
fn pgbench(server: &Server, seconds: u32) -> std::process::Command {
    let script = format!("{}/buy.sql", server.directory);
    let lines = "\\set buyer :client_id % 4\n\\set low random(1, 290)\nSET ROLE b:buyer;\n\
                 SELECT pricing.buy('SELECT * FROM t WHERE id BETWEEN :low AND :low + 9') AS id \\gset\n\
                 SELECT 1 / (count(*) = 10)::int FROM pricing.answer_json(:id);\n";
    std::fs::write(&script, lines).unwrap();
    let mut command = server.program("pgbench");
    command.args(["-n", "-c", "8", "-T", &seconds.to_string(), "-f", &script, "postgres"]);
    command
}

#[test]
fn concurrent_purchases_never_overdraw_or_charge_twice() {
    for isolation in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        for (second_query, state) in [("TABLE staff", None), ("TABLE team", Some("53400"))] {
            let mut db = company(20);
            let mut first = db.buyer("d", 60.0);
            let mut second = db.connect(&first.value("SELECT current_user"));
            let process = second.value("SELECT pg_backend_pid()");
            for session in [&mut first, &mut second] {
                session.run(&format!("BEGIN ISOLATION LEVEL {isolation}; SELECT 1"));
            }
            first.buy("TABLE staff");
            let outcome = scope(|scope| {
                let waiting = scope.spawn(|| {
                    second.try_rows(&format!("SELECT pricing.buy('{second_query}'); COMMIT"))
                });
                db.wait_until(&format!("pg_blocking_pids({process}) <> '{{}}'"));
                first.run("COMMIT");
                waiting.join().unwrap()
            });
            let expected = if isolation == "READ COMMITTED" { state } else { Some("40001") };
            assert_eq!(
                outcome.err().map(|error| error.code().code().to_owned()).as_deref(),
                expected,
                "{isolation}"
            );
            assert!(first.balance() == 10.0 && db.holds(BOOKS_BALANCE));
        }
    }
}

#[test]
fn an_open_purchase_holds_up_no_other_buyer_writer_or_refresh() {
    let mut db = company(60);
    let [mut first, mut second] = [(); 2].map(|()| db.buyer("d", 100.0));
    first.run("BEGIN");
    first.buy("TABLE staff");
    for session in [&mut second, &mut db] {
        session.run("SET lock_timeout = '10s'");
    }
    second.buy("TABLE staff");
    db.run("UPDATE staff SET bonus = 7 WHERE id = 1; DELETE FROM staff WHERE id = 8; SELECT pricing.alter_dataset('d', min_price => 0)");
    db.run("BEGIN; SELECT pricing.refresh_dataset('d')");
    let mut writer = db.connect("postgres");
    writer.run("SET lock_timeout = '10s'; UPDATE staff SET bonus = 8 WHERE id = 2");
    second.buy("SELECT 1 FROM team");
    db.run("COMMIT");
    first.run("COMMIT");
    assert!(
        first.quote("TABLE staff") > 0.0
            && first.quote("TABLE staff") == second.quote("TABLE staff")
    );
}

#[test]
fn dropping_a_dataset_waits_for_a_buyer_without_a_deadlock() {
    let mut db = company(20);
    let (mut buyer, mut seller) = (db.buyer("d", 100.0), db.connect("postgres"));
    let process = seller.value("SELECT pg_backend_pid()");
    buyer.run("BEGIN; SELECT pricing.quote('TABLE staff')");
    scope(|scope| {
        scope.spawn(|| seller.run("SELECT pricing.drop_dataset('d')"));
        db.wait_until(&format!("pg_blocking_pids({process}) <> '{{}}'"));
        buyer.run("SELECT pricing.buy('TABLE staff'); COMMIT");
    });
    assert_eq!(db.value("SELECT count(*) FROM pricing.history"), "0");
}

#[test]
fn a_write_that_overlaps_a_refresh_is_not_missed() {
    let mut db = company(60);
    let mut other = db.connect("postgres");
    let (refresh, write) =
        ("SELECT pricing.refresh_dataset('d')", "UPDATE staff SET salary = salary + 1");
    for (begun, meanwhile, ended) in [
        (format!("BEGIN; {write}"), refresh, "COMMIT".to_owned()),
        (
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1".into(),
            refresh,
            format!("{write}; COMMIT"),
        ),
        (format!("BEGIN; {refresh}"), write, "COMMIT".into()),
        (
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1".into(),
            write,
            format!("{refresh}; COMMIT"),
        ),
    ] {
        // An earlier write has left a marker, which the later one must not rely on.
        db.run(write);
        other.run(&begun);
        db.run(meanwhile);
        other.run(&ended);
        oracle::check_each(&mut db, "d", &oracle::cases(&["SELECT id, salary FROM staff"]));
    }
}

/// `SECONDS_OF_LOAD=60 make test TEST=under_load` keeps it up for longer.
#[test]
fn the_books_balance_under_load() {
    let (server, mut seller) = shop();
    let seconds = std::env::var("SECONDS_OF_LOAD").map_or(10, |text| text.parse().unwrap());
    let report = scope(|scope| {
        let buyers = scope.spawn(|| output_of(&mut pgbench(&server, seconds)));
        for round in (0..).take_while(|_| !buyers.is_finished()) {
            seller.run(&format!("UPDATE t SET a = a + 1 WHERE id = {}", round * 37 % 300));
            if round % 25 == 24 {
                seller.run("SELECT pricing.refresh_dataset('d')");
            }
            sleep(Duration::from_millis(20));
        }
        buyers.join().unwrap()
    });
    println!("{report}");
    assert!(report.contains("number of failed transactions: 0 "), "{report}");
    assert!(seller.holds(BOOKS_BALANCE) && seller.holds(PURCHASES_ARE_WHOLE));
    assert_eq!(seller.value("SELECT count(DISTINCT buyer) FROM pricing.purchases"), "4");
}

#[test]
fn after_a_crash_each_purchase_is_whole_or_absent() {
    let (server, mut admin) = shop();
    admin.run("ALTER SYSTEM SET wal_writer_delay = '10s'");
    admin.run("SELECT pg_reload_conf()");
    let mut buyers =
        pgbench(&server, 100).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    admin.wait_until("(SELECT count(*) FROM pricing.purchases) > 40");
    server.crash_and_recover();
    buyers.wait().unwrap();

    let mut admin = server.connect("postgres", "postgres");
    assert!(admin.holds(BOOKS_BALANCE) && admin.holds(PURCHASES_ARE_WHOLE));
    // A buyer cannot read an answer and count on a crash to undo the charge.
    let mut buyer = server.connect("postgres", "b0");
    buyer.run("SET synchronous_commit = off");
    let id = buyer.buy("TABLE t");
    let balance = buyer.balance();
    server.crash_and_recover();
    let mut buyer = server.connect("postgres", "b0");
    assert_eq!((buyer.balance(), buyer.answer(id).len()), (balance, 300));
}

#[test]
fn a_dump_carries_prices_histories_and_balances() {
    let (source, mut admin) = shop();
    admin.run(
        "ALTER TABLE t ADD gone int; ALTER TABLE t DROP gone; ALTER TABLE t ADD z timestamptz DEFAULT now(); SELECT pricing.refresh_dataset('d');
         SELECT pricing.set_domain_range('t', 'a', '0', '20'); SELECT pricing.set_price_point('d', 'SELECT id, b FROM t', 70);
         SELECT pricing.deposit('b3', 1); DROP ROLE b3; UPDATE t SET a = 0 WHERE id < 9",
    );
    let id = source.connect("postgres", "b0").buy("SELECT * FROM t WHERE id < 100");
    admin.run("UPDATE t SET a = 1 WHERE id < 5; DELETE FROM t WHERE id = 50");
    let observe = |server: &Server| {
        let (mut admin, mut buyer) =
            (server.connect("postgres", "postgres"), server.connect("postgres", "b0"));
        let views = [
            "datasets",
            "accounts",
            "purchases",
            "ledger",
            "price_points",
            "domains",
            "neighbors('d')",
        ];
        let mut seen = views
            .map(|view| admin.lines(&format!("SELECT * FROM pricing.{view} v ORDER BY v::text")))
            .concat();
        seen.extend([
            admin.value(&price_of("SELECT b, sum(a) FROM t GROUP BY b")),
            buyer.quote("SELECT * FROM t WHERE id < 150").to_string(),
        ]);
        [seen, buyer.answer(id)].concat()
    };
    let expected = observe(&source);
    for is_parallel in [false, true] {
        let target = Server::create();
        // In another order, so that the roles get other ids.
        target
            .connect("postgres", "postgres")
            .run("CREATE ROLE buyers; CREATE ROLE b2; CREATE ROLE b1; CREATE ROLE b0 LOGIN IN ROLE buyers");
        let dump = format!("{}/dump", target.directory);
        if is_parallel {
            output_of(source.program("pg_dump").args(["-Fd", "-j2", "-f", &dump, "postgres"]));
            output_of(target.program("pg_restore").args([
                "-j4",
                "--exit-on-error",
                "-d",
                "postgres",
                &dump,
            ]));
        } else {
            output_of(source.program("pg_dump").args(["-f", &dump, "postgres"]));
            target.load("postgres", dump.as_ref());
        }
        assert_eq!(observe(&target), expected);
        let (mut admin, mut buyer) =
            (target.connect("postgres", "postgres"), target.connect("postgres", "b0"));
        assert!(buyer.buy("TABLE t") > id);
        admin.run("SELECT pricing.refresh_dataset('d'); CREATE TABLE u AS TABLE t; SELECT pricing.create_dataset('new', '{u}')");
        assert_eq!((buyer.quote("TABLE t"), admin.price("SELECT id, b FROM t")), (0.0, 70.0));
        assert!(admin.holds(BOOKS_BALANCE));
    }
}
