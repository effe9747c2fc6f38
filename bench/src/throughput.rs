//! Quotes and purchases a second, on a server of its own that flushes each commit.

use std::time::{Duration, Instant};

use pg_test::{MODELS, Server};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const ROWS: usize = 100_000;
const DURATION: Duration = Duration::from_secs(3);

pub fn run() {
    let server = Server::create();
    let mut admin = server.connect("postgres", "postgres");
    admin.run("CREATE EXTENSION pg_pricing; CREATE ROLE buyers");
    (0..8).for_each(|n| {
        admin.run(&format!(
            "CREATE ROLE b{n} LOGIN IN ROLE buyers; SELECT pricing.deposit('b{n}', 1e9)"
        ))
    });
    println!("\ncalls a second, each for ten of {ROWS} rows by their keys");
    println!("  model       quotes: 1 client       8   purchases: 1 client       8   8, one buyer");
    for model in MODELS {
        admin.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT n AS id, n % 100 AS a, md5(n::text) AS b FROM generate_series(1, {ROWS}) n;
             ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t"
        ));
        match model {
            "support" => admin.sell("d", "t", 10_000),
            _ => admin.sell_under(model, "d", "t"),
        }
        admin.run("SELECT pricing.allow('d', 'buyers')");
        // Quotes are counted, but never turn into ceilings.
        admin.run("SELECT pricing.alter_dataset('d', quotes_per_day => 1000000000)");
        let rate = |call: &str, clients: usize, buyers: usize| {
            let client = |n: usize| {
                let (mut session, mut random) = (
                    server.connect("postgres", &format!("b{}", n % buyers)),
                    ChaCha8Rng::from_os_rng(),
                );
                let (start, mut calls) = (Instant::now(), 0.0);
                while start.elapsed() < DURATION {
                    let first = random.random_range(1..ROWS - 10);
                    session.run(&format!(
                        "SELECT pricing.{call}('SELECT * FROM t WHERE id BETWEEN {first} AND {}')",
                        first + 9
                    ));
                    calls += 1.0;
                }
                calls / start.elapsed().as_secs_f64()
            };
            std::thread::scope(|scope| {
                let threads: Vec<_> =
                    (0..clients).map(|n| scope.spawn(move || client(n))).collect();
                threads.into_iter().map(|thread| thread.join().expect("a client ends")).sum::<f64>()
            })
        };
        println!(
            "  {model:<10} {:>17.0} {:>7.0} {:>21.0} {:>7.0} {:>14.0}",
            rate("quote", 1, 1),
            rate("quote", 8, 8),
            rate("buy", 1, 1),
            rate("buy", 8, 8),
            rate("buy", 8, 1)
        );
    }
}
