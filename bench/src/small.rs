//! Whether a small purchase costs what its answer does, and not what the table or the history does.

use pg_test::{Database, Session};

use crate::Options;
use crate::timing::{target, typical};

const ROWS: usize = 1_000_000;
const PURCHASES: usize = 41;

fn table(rows: usize) -> Database {
    let mut db = Database::new(&format!(
        "CREATE TABLE t AS SELECT n AS id, n % 1000 AS a, n % 77 AS b, md5(n::text) AS c, n % 7 AS d
         FROM generate_series(1, {rows}) n;
         ALTER TABLE t ADD PRIMARY KEY (id); SELECT pricing.create_dataset('d', '{{t}}')"
    ));
    db.run("VACUUM ANALYZE");
    db
}

/// The median milliseconds to buy ten rows, other ones each time, from this id on.
fn ten_rows(buyer: &mut Session, mut first: usize) -> f64 {
    typical(PURCHASES, || {
        buyer.buy(&format!("SELECT * FROM t WHERE id BETWEEN {first} AND {}", first + 9));
        first += 20;
    })
}

fn compare(name: &str, [usual, slow]: [f64; 2], limit: f64) {
    target(&format!("{name}, {slow:.1} ms over {usual:.1} ms"), slow / usual, limit);
}

/// Sets a buyer who owns nothing beside one who owns the later half of the rows.
fn owner_of_half(db: &mut Database, model: &str) {
    let [mut new, mut owner] = [(); 2].map(|()| db.buyer("d", 1e9));
    owner.buy(&format!("SELECT * FROM t WHERE id > {}", ROWS / 2));
    let times = [ten_rows(&mut new, 1), ten_rows(&mut owner, 1)];
    compare(&format!("{model} pricing, for a buyer who owns half"), times, 2.0);
}

fn views() {
    let [(_, small), (mut db, large)] = [ROWS / 10, ROWS].map(|rows| {
        let mut db = table(rows);
        db.run("SELECT pricing.set_view_price('t', '{id}', 1), pricing.use_view_pricing('d')");
        let time = ten_rows(&mut db.buyer("d", 1e9), 1);
        (db, time)
    });
    target("view pricing, ms", large, 20.0);
    compare("view pricing, against a tenth of the rows", [small, large], 2.5);
    owner_of_half(&mut db, "view");
    db.run("SELECT pricing.set_view_price('t', '{b}', 1000)");
    target(
        "view pricing with prices on two columns, ms",
        ten_rows(&mut db.buyer("d", 1e9), 1),
        20.0,
    );
}

fn provenance() {
    let mut db = table(ROWS);
    db.run("SELECT pricing.use_provenance_pricing('d')");
    owner_of_half(&mut db, "provenance");
}

fn support(options: &Options) {
    let mut db = table(ROWS);
    db.run(&format!(
        "SELECT pricing.use_support_pricing('d', 100, support_size => {}, seed => 1)",
        options.neighbors
    ));
    db.run("VACUUM ANALYZE");
    let fresh = ten_rows(&mut db.buyer("d", 1e9), 1);
    let sampled = db.value("SELECT old_rows -> 0 ->> 'id' FROM pricing.neighbors('d') LIMIT 1");
    for (name, rows) in [
        ("one row", format!("id = {ROWS}")),
        ("a row that a neighbor changes", format!("id = {sampled}")),
        ("100 rows more", format!("id % {} = 1", ROWS / 100)),
    ] {
        db.run(&format!("UPDATE t SET a = a + 1 WHERE {rows}"));
        let times = [fresh, ten_rows(&mut db.buyer("d", 1e9), 1)];
        compare(&format!("support pricing, after an update of {name}"), times, 3.0);
    }
}

pub fn run(options: &Options) {
    println!("\nTo buy ten rows by key, of {ROWS}");
    views();
    provenance();
    support(options);
}
