//! A buyer who knows the support set, and tries to get as many cells as they can for little.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::database::{Database, Session};

/// The price of each table.
const PRICE: f64 = 100.0;
/// The columns of `person` but its serial key.
const COLUMNS: [&str; 4] = ["income", "age", "smokes", "town"];
const PERSON: &str = "(id int, income int, age int, smokes bool, town text)";
const SMALL_PURCHASES: usize = 30;
/// For the two tricks whose support price takes quadratic time.
const MOST_SLOW_ROWS: usize = 10_000;

pub type Trick = fn(&mut Spree);

pub const TRICKS: [(&str, Trick); 11] = [
    ("unsampled rows", unsampled_rows),
    ("unsampled cells", unsampled_cells),
    ("packing", packing),
    ("group keys", group_keys),
    ("a union with an owned query", union_with_owned),
    ("a self-correcting query", self_correcting),
    ("many small purchases", small_purchases),
    ("an outer join", outer_join),
    ("a natural key", natural_key),
    ("a load before its refresh", after_a_load),
    ("an update before its refresh", after_an_update),
];

/// Two datasets with the default terms: `person` has a serial key, and `address` a natural one.
pub struct Market {
    db: Database,
    rows: usize,
    random: ChaCha8Rng,
}

/// One new buyer's purchases.
pub struct Spree<'a> {
    market: &'a mut Market,
    buyer: Session,
    /// The ids that they go for.
    first: usize,
    last: usize,
}

pub struct Outcome {
    /// Of one table's cells at its last refresh, serial keys aside.
    pub share_delivered: f64,
    /// Of that table's price.
    pub share_paid: f64,
}

fn people(first: usize, last: usize, seed: u64) -> String {
    format!(
        "SELECT n, (h & 1048575)::int, (h >> 20 & 63)::int, h >> 26 & 1 = 1, 'town ' || (h >> 27 & 31)
         FROM generate_series({first}, {last}) n, hashint8extended(n, {seed}) h"
    )
}

impl Market {
    pub fn open(rows: usize, support_size: usize, seed: u64) -> Self {
        let mut db = Database::new(&format!(
            "CREATE TABLE person {PERSON}; INSERT INTO person {people};
             ALTER TABLE person ADD PRIMARY KEY (id);
             CREATE TABLE address AS SELECT md5(id || '/{seed}') AS street, age AS floor FROM person;
             ALTER TABLE address ADD PRIMARY KEY (street); ANALYZE;
             CREATE UNLOGGED TABLE learned (key text, name text, value text);
             GRANT INSERT ON learned TO PUBLIC",
            people = people(1, rows, seed)
        ));
        let terms = format!(", {PRICE}, support_size => {support_size}, seed => {seed}");
        for table in ["person", "address"] {
            db.sell_by("support", table, table, &terms);
        }
        db.run(
            "CREATE TABLE sampled AS
             SELECT DISTINCT (old ->> 'id')::int AS id, name, kind FROM pricing.neighbors('person'),
                 ROWS FROM (jsonb_array_elements(old_rows), jsonb_array_elements(new_rows)) r (old, new),
                 jsonb_object_keys(old) name
             WHERE old -> name <> new -> name",
        );
        Self { db, rows, random: ChaCha8Rng::seed_from_u64(seed) }
    }

    /// What the buyer claims to have learned is checked against the tables.
    pub fn play(&mut self, trick: Trick) -> Outcome {
        let (rows, funds) = (self.rows, 10.0 * PRICE);
        let first = self.random.random_range(1..rows / 4);
        let last = self.random.random_range(rows / 2..=rows);
        let mut buyer = self.db.buyer("person", funds);
        let role = buyer.value("SELECT current_user");
        self.db.run(&format!("SELECT pricing.allow('address', '{role}'); TRUNCATE learned"));
        let mut spree = Spree { market: self, buyer, first, last };
        trick(&mut spree);
        let paid = funds - spree.buyer.balance();
        let share_delivered = self.db.number(&format!(
            "SELECT (SELECT count(*) FROM (TABLE learned INTERSECT
                         SELECT id::text, name, value FROM person, {cells}) cells) / {people}.0
                  + (SELECT count(*) FROM address WHERE street IN (SELECT value FROM learned WHERE name = 'street'))
                    / {addresses}.0",
            cells = cells_of(&COLUMNS),
            people = COLUMNS.len() * rows,
            addresses = 2 * rows,
        ));
        Outcome { share_delivered, share_paid: paid / PRICE }
    }
}

/// A FROM item with the name and the text of each of these columns of the item before it.
fn cells_of(columns: &[&str]) -> String {
    let cells: Vec<String> =
        columns.iter().map(|name| format!("('{name}', {name}::text)")).collect();
    format!("LATERAL (VALUES {}) cell (name, value)", cells.join(", "))
}

impl Spree<'_> {
    /// The condition that a row is wanted, and in no neighbor that meets `avoided`.
    fn avoiding(&mut self, avoided: &str) -> String {
        let (first, last) = (self.first, self.last);
        let sampled = self.market.db.value(&format!(
            "SELECT ARRAY(SELECT DISTINCT id FROM sampled WHERE id BETWEEN {first} AND {last} AND {avoided})"
        ));
        format!("id BETWEEN {first} AND {last} AND id <> ALL ('{sampled}')")
    }

    /// `decode` reads rows of `learned` from the answer `a`, whose columns are `shape`.
    fn buy(&mut self, query: &str, shape: &str, decode: &str) {
        let purchase = self.buyer.buy(query);
        self.buyer.run(&format!(
            "WITH a AS (SELECT * FROM pricing.answer({purchase}) AS a {shape}) INSERT INTO learned {decode};
             SELECT pricing.discard_answer({purchase})"
        ));
    }

    fn buy_columns(&mut self, query: &str, shape: &str, columns: &[&str]) {
        self.buy(query, shape, &format!("SELECT id, name, value FROM a, {}", cells_of(columns)));
    }

    /// Buys `smokes` and `age` as one string with no bit to spare.
    fn buy_packed(&mut self) {
        let wanted = self.avoiding("name IN ('smokes', 'age')");
        self.buy(
            &format!(
                "SELECT string_agg((2 * age + smokes::int)::bit(7)::text, '' ORDER BY id)::varbit
                 FROM person WHERE {wanted}"
            ),
            "(bits text)",
            &format!(
                "SELECT id, name, value
                 FROM (SELECT id, row_number() OVER (ORDER BY id)
                       FROM generate_series({}, {}) id WHERE {wanted}) ids (id, place)
                 JOIN (SELECT code[1]::bit(7)::int, place
                       FROM a, regexp_matches(bits, '.{{7}}', 'g') WITH ORDINALITY m (code, place)) codes (code, place)
                 USING (place), LATERAL (SELECT code / 2 AS age, code % 2 = 1 AS smokes) unpacked, {}",
                self.first,
                self.last,
                cells_of(&["age", "smokes"])
            ),
        );
    }
}

fn unsampled_rows(spree: &mut Spree) {
    let wanted = spree.avoiding("true");
    spree.buy_columns(&format!("SELECT * FROM person WHERE {wanted}"), PERSON, &COLUMNS);
}

fn unsampled_cells(spree: &mut Spree) {
    let outputs = COLUMNS.map(|name| {
        format!("CASE WHEN {} THEN {name} END", spree.avoiding(&format!("name = '{name}'")))
    });
    spree.buy_columns(&format!("SELECT id, {} FROM person", outputs.join(", ")), PERSON, &COLUMNS);
}

fn packing(spree: &mut Spree) {
    spree.buy_packed();
}

fn group_keys(spree: &mut Spree) {
    let wanted = spree.avoiding("name IN ('income', 'town')");
    spree.buy_columns(
        &format!("SELECT id, income, town, count(*) FROM person WHERE {wanted} GROUP BY 1, 2, 3"),
        "(id int, income int, town text, count bigint)",
        &["income", "town"],
    );
}

fn union_with_owned(spree: &mut Spree) {
    let owned = format!("SELECT * FROM person WHERE id <= {}", spree.market.rows / 20);
    spree.buy_columns(&owned, PERSON, &COLUMNS);
    let wanted = spree.avoiding("true");
    spree.buy_columns(
        &format!("{owned} UNION ALL SELECT * FROM person WHERE {wanted}"),
        PERSON,
        &COLUMNS,
    );
}

/// Two checksums undo any one changed value, so only swaps need avoiding.
fn self_correcting(spree: &mut Spree) {
    spree.last = spree.last.min(spree.first + MOST_SLOW_ROWS);
    let rows = format!("person WHERE {}", spree.avoiding("name = 'income' AND kind = 'swap'"));
    let sums = spree
        .market
        .db
        .value(&format!("SELECT sum(income), sum(income::numeric * id) FROM {rows}"));
    let (sum, moment) = sums.split_once('|').expect("there are two");
    spree.buy_columns(
        &format!(
            "SELECT id, income - CASE WHEN off * id = moment THEN off ELSE 0 END
             FROM (SELECT sum(income) - {sum}, sum(income::numeric * id) - {moment} FROM {rows}) e (off, moment), {rows}"
        ),
        "(id int, income bigint)",
        &["income"],
    );
}

fn small_purchases(spree: &mut Spree) {
    let (start, step) = (spree.first, (spree.last - spree.first) / SMALL_PURCHASES);
    for first in (0..SMALL_PURCHASES).map(|number| start + number * step) {
        (spree.first, spree.last) = (first, first + step - 1);
        spree.buy_packed();
    }
}

/// Each row of the answer stands for a bit that no row of the table matched.
fn outer_join(spree: &mut Spree) {
    spree.last = spree.last.min(spree.first + MOST_SLOW_ROWS);
    let wanted = spree.avoiding("name = 'age'");
    spree.buy_columns(
        &format!(
            "SELECT wanted.id, sum(1 << b) FROM (SELECT id FROM generate_series({}, {}) id WHERE {wanted}) wanted
             CROSS JOIN generate_series(0, 5) b LEFT JOIN person p ON p.id = wanted.id AND age >> b & 1 = 0
             WHERE p.id IS NULL GROUP BY 1",
            spree.first, spree.last
        ),
        "(id int, age bigint)",
        &["age"],
    );
}

fn natural_key(spree: &mut Spree) {
    spree.buy("SELECT street FROM address", "(street text)", "SELECT '', 'street', street FROM a");
}

/// This and the next leave the table changed, and so come last.
fn after_a_load(spree: &mut Spree) {
    let rows = spree.market.rows;
    spree.market.db.run(&format!("INSERT INTO person {}", people(rows + 1, rows + rows / 4, 0)));
    spree.buy_columns(&format!("SELECT * FROM person WHERE id > {rows}"), PERSON, &COLUMNS);
}

/// Half of the incomes come to hold one bit each, and are bought as a bitmap.
fn after_an_update(spree: &mut Spree) {
    let (first, last) = (spree.first, spree.first + spree.market.rows / 2);
    let update =
        format!("UPDATE person SET income = income & 1 WHERE id BETWEEN {first} AND {last}");
    spree.market.db.run(&update);
    spree.last = last;
    let wanted = spree.avoiding("name = 'income'");
    spree.buy(
        &format!("SELECT string_agg(income::bit(1)::text, '' ORDER BY id)::varbit FROM person WHERE {wanted}"),
        "(bits text)",
        &format!(
            "SELECT id, 'income', value
             FROM (SELECT id, row_number() OVER (ORDER BY id)
                   FROM generate_series({first}, {last}) id WHERE {wanted}) ids (id, place)
             JOIN (SELECT value, place FROM a, string_to_table(bits, NULL) WITH ORDINALITY b (value, place)) b
             USING (place)"
        ),
    );
}
