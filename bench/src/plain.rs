//! What plain SQL takes: beside `buy` and `answer`, and from statements that buy nothing.

use std::time::Duration;

use pg_test::database::output_of;
use pg_test::{Database, Server, Session};

use crate::memory::with_peak_memory_of;
use crate::timing::{median, milliseconds, target};

const ROWS: usize = 1_000_000;
const LOOKUPS: usize = 200;
const COLD_LOOKUPS: usize = 7;
const PGBENCH_ROUNDS: usize = 201;
const WORKER: &str =
    "pg_stat_activity WHERE backend_type = 'pg_pricing worker' AND datname = current_database()";

pub fn run() {
    let mut db = Database::new(&format!(
        "CREATE TABLE t AS SELECT n AS id, hashint4(n) AS a, md5(n::text) AS b
         FROM generate_series(1, {ROWS}) n; ALTER TABLE t ADD PRIMARY KEY (id)"
    ));
    db.run("VACUUM ANALYZE");
    db.sell_by("support", "d", "t", ", 100, seed => 1");
    println!("\nPlain SQL, on {ROWS} rows");
    lookups(&mut db);
    whole_table(&mut db);
    bystanders(&mut db);
}

fn buy_and_answer(buyer: &mut Session, query: &str) {
    let purchase = buyer.buy(query);
    buyer.run(&format!("SELECT * FROM pricing.answer({purchase}) t (id int, a int, b text)"));
}

fn lookups(db: &mut Database) {
    let (mut analyst, mut buyer) = (db.analyst("d", 1000.0), db.buyer("d", 1000.0));
    let mut time_both = |n: usize| {
        let query = format!("SELECT * FROM t WHERE id = {}", n * 4001);
        (milliseconds(|| analyst.run(&query)), milliseconds(|| buy_and_answer(&mut buyer, &query)))
    };
    let report = |name: &str, times: Vec<(f64, f64)>| {
        let (plain, called): (Vec<f64>, Vec<f64>) = times.into_iter().unzip();
        let (plain, called) = (median(plain), median(called));
        println!("  a lookup {name}: {plain:.1} ms, and {called:.1} ms by buy and answer");
        target("the difference, ms", plain - called, 10.0);
    };
    report("while the session has its worker", (1..=LOOKUPS).map(&mut time_both).collect());
    let after_pause = |n: usize| {
        while db.holds(&format!("EXISTS (SELECT FROM {WORKER})")) {
            std::thread::sleep(Duration::from_millis(100));
        }
        time_both(LOOKUPS + n)
    };
    report("that starts a worker", (1..=COLD_LOOKUPS).map(after_pause).collect());
}

fn whole_table(db: &mut Database) {
    let mut analyst = db.analyst("d", 1000.0);
    let session = analyst.value("SELECT pg_backend_pid()");
    analyst.run("SELECT * FROM t WHERE id = 1");
    let worker = db.value(&format!("SELECT pid FROM {WORKER} ORDER BY backend_start DESC LIMIT 1"));
    let (time, megabytes) =
        with_peak_memory_of([&session, &worker], || milliseconds(|| analyst.run("TABLE t")));
    println!("  all rows: {time:.0} ms");
    target("the session's peak private memory, MB", megabytes[0], 512.0);
    target("the worker's", megabytes[1], 512.0);
}

/// Two roles take short turns, so that both meet the same moods of the machine.
fn bystanders(db: &mut Database) {
    let [with, without] = [(); 2].map(|()| db.role("reader"));
    let name = db.name.clone();
    let pgbench =
        |options: &[&str]| output_of(Server::shared().program("pgbench").args(options).arg(&name));
    pgbench(&["--initialize", "--quiet"]);
    db.run(&format!(
        "GRANT SELECT ON pgbench_accounts, pgbench_branches TO {with}, {without};
         ALTER ROLE {with} SET session_preload_libraries = pg_pricing"
    ));
    let rate = |role: &str| {
        let report = pgbench(&["-S", "-n", "-t2000", "-U", role]);
        let line = report.lines().find_map(|line| line.strip_prefix("tps = "));
        line.and_then(|line| line.split(' ').next()?.parse::<f64>().ok()).expect("it gives a rate")
    };
    let loss = |round: usize| match round % 2 {
        0 => 1.0 - rate(&with) / rate(&without),
        _ => 1.0 - rate(&without).recip() * rate(&with),
    };
    let loss = median((0..PGBENCH_ROUNDS).map(loss).collect());
    target("what the preload takes from pgbench -S, %", 100.0 * loss, 2.0);
}
