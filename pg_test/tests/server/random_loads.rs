//! Random loads, migrations, writes and purchases. After each, the books balance, the rows that
//! the buyer has bought and that have not changed cost nothing, and those that have changed do.

use std::collections::BTreeSet;

use pg_test::{Database, Session};
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::shops::*;
use crate::{BOOKS_BALANCE, seeds};

const STEPS: usize = 36;
const TABLES: [&str; 2] = ["shop", "other"];

/// What the test knows of a table, by its rows' ids.
struct Known {
    present: BTreeSet<i32>,
    owned: BTreeSet<i32>,
    changed: BTreeSet<i32>,
    extra_columns: Vec<String>,
}

struct Run {
    terms: &'static str,
    db: Database,
    buyer: Session,
    random: ChaCha8Rng,
    known: [Known; 2],
    /// No id, value or name is used twice.
    counter: i32,
    /// Rows with greater ids came after the last refresh.
    refreshed: i32,
}

fn rows(table: &str, ids: impl IntoIterator<Item = i32>) -> String {
    let ids: Vec<String> = ids.into_iter().chain([0]).map(|id| id.to_string()).collect();
    format!("SELECT id, city, rent FROM {table} WHERE id IN ({})", ids.join(", "))
}

impl Run {
    fn new(terms: &'static str, seed: u64) -> Self {
        let setup = "CREATE TYPE kind AS ENUM ('k0', 'other');".to_owned()
            + &TABLES.map(create_shops).concat()
            + "ALTER TABLE shop ADD kind kind; UPDATE shop SET kind = 'k0' WHERE id % 2 = 0";
        let (db, buyer) = market_of(terms, &setup, &TABLES.join(","));
        let mut known = [20, 0].map(|bought| Known {
            present: (1..=30).collect(),
            owned: (1..=bought).collect(),
            changed: BTreeSet::new(),
            extra_columns: Vec::new(),
        });
        known[0].extra_columns.push("kind".into());
        Self {
            terms,
            db,
            buyer,
            random: ChaCha8Rng::seed_from_u64(seed),
            known,
            counter: 2000,
            refreshed: 2000,
        }
    }

    fn run(&mut self, sql: &str) {
        println!("{sql};");
        self.db.run(sql);
    }

    fn refresh(&mut self) {
        self.run("SELECT pricing.refresh_dataset('d')");
        self.refreshed = self.counter;
    }

    fn fresh(&mut self) -> i32 {
        self.counter += 1;
        self.counter
    }

    /// Updates, deletes or inserts a row of `target`, which has or will have the rows of table `t`.
    fn write(&mut self, t: usize, target: &str) {
        let fresh = self.fresh();
        let known = &mut self.known[t];
        let id = *known.present.iter().choose(&mut self.random).unwrap();
        let write = match self.random.random_range(0..4) {
            0 => {
                known.present.insert(fresh);
                format!("INSERT INTO {target} (id, city, rent) VALUES ({fresh}, 'new', {fresh})")
            }
            1 => {
                for ids in [&mut known.present, &mut known.owned, &mut known.changed] {
                    ids.remove(&id);
                }
                format!("DELETE FROM {target} WHERE id = {id}")
            }
            _ => {
                known.changed.extend(known.owned.take(&id));
                format!("UPDATE {target} SET rent = {fresh} WHERE id = {id}")
            }
        };
        self.run(&write);
    }

    fn buy(&mut self, t: usize) {
        let known = &mut self.known[t];
        let ids = known.present.iter().copied().choose_multiple(&mut self.random, 12);
        known.changed.retain(|id| !ids.contains(id));
        // Under support pricing a new row costs its floor now, and the rest after the refresh.
        known
            .owned
            .extend(ids.iter().filter(|id| self.terms != "support" || **id <= self.refreshed));
        let query = rows(TABLES[t], ids);
        println!("-- buy {query}");
        let (quote, before) = (self.buyer.quote(&query), self.buyer.balance());
        self.buyer.buy(&query);
        assert!((before - self.buyer.balance() - quote).abs() < 1e-7);
    }

    fn wider_type(&mut self) -> [&'static str; 3] {
        let choices: [&[&str]; 3] = [
            &["int", "bigint"],
            &["varchar(10)", "varchar(30)", "text"],
            &["int", "bigint", "numeric(12, 2)", "float8"],
        ];
        choices.map(|types| *types.choose(&mut self.random).unwrap())
    }

    /// Builds a successor as `feed`: in other types and another order, and with a few writes.
    fn build_successor(&mut self, t: usize) {
        let casts = ["id", "city", "rent"].into_iter().zip(self.wider_type());
        let mut columns: Vec<String> = casts.map(|(name, ty)| format!("{name}::{ty}")).collect();
        self.known[t].extra_columns.retain(|_| self.random.random_bool(0.5));
        columns.extend(self.known[t].extra_columns.iter().cloned());
        columns.shuffle(&mut self.random);
        self.run(&format!("CREATE TABLE feed AS SELECT {} FROM {}", columns.join(", "), TABLES[t]));
        if self.random.random_bool(0.5) {
            self.run("ALTER TABLE feed ADD PRIMARY KEY (id)");
        }
        (0..self.random.random_range(0..3)).for_each(|_| self.write(t, "feed"));
    }

    /// Some rows are missing at a refresh, and the buyer's history is written before they are back.
    fn load_in_batches(&mut self, t: usize) {
        let (table, remainder) = (TABLES[t], self.random.random_range(0..3));
        let is_late = format!("id % 3 = {remainder}");
        self.run(&format!("CREATE TABLE feed AS SELECT * FROM {table} WHERE {is_late}"));
        self.run(&format!("DELETE FROM {table} WHERE {is_late}"));
        self.refresh();
        self.buyer.buy(&rows(table, self.known[t].owned.iter().copied()));
        self.run(&format!("INSERT INTO {table} TABLE feed; DROP TABLE feed"));
        self.refresh();
        if self.terms == "tuple" {
            let known = &mut self.known[t];
            known.changed.extend(known.owned.extract_if(.., |id| id % 3 == remainder));
        }
    }

    /// One successor lacks a column, and the next has it again.
    fn load_without_rent(&mut self, t: usize) {
        let table = TABLES[t];
        self.build_successor(t);
        self.run(&format!(
            "DROP TABLE {table}; CREATE TABLE {table} AS TABLE feed; ALTER TABLE {table} DROP rent"
        ));
        self.refresh();
        self.run(&format!("DROP TABLE {table}; ALTER TABLE feed RENAME TO {table}"));
        self.refresh();
    }

    fn step(&mut self) {
        let t = self.random.random_range(0..2);
        let table = TABLES[t];
        match self.random.random_range(0..18) {
            0 | 1 => self.write(t, table),
            2 | 3 => self.buy(t),
            4 => self.refresh(),
            5 => {
                self.build_successor(t);
                self.run(&format!("ALTER TABLE {table} RENAME TO backup; ALTER TABLE feed RENAME TO {table}; DROP TABLE backup"));
                self.refresh();
            }
            6 => {
                self.build_successor(t);
                self.run(&format!("DROP TABLE {table}"));
                self.refresh();
                self.check(1 - t);
                self.buy(1 - t);
                self.run(&format!("ALTER TABLE feed RENAME TO {table}"));
                self.refresh();
            }
            7 => {
                let (place, types) = (self.random.random_range(0..3), self.wider_type());
                self.run(&format!(
                    "ALTER TABLE {table} ALTER {} TYPE {}",
                    ["id", "city", "rent"][place],
                    types[place]
                ));
            }
            8 => {
                let name = format!("c{}", self.fresh());
                let kind = ["text", "int DEFAULT 7", "serial"].choose(&mut self.random).unwrap();
                self.run(&format!("ALTER TABLE {table} ADD {name} {kind}"));
                self.known[t].extra_columns.push(name);
            }
            9 => match self.known[t].extra_columns.pop() {
                Some(name) => self.run(&format!("ALTER TABLE {table} DROP {name}")),
                None => self.run(&format!("VACUUM FULL {table}")),
            },
            10 => {
                self.run(&format!("ALTER TABLE {table} DISABLE TRIGGER ALL"));
                self.write(t, table);
                self.run(&format!("ALTER TABLE {table} ENABLE TRIGGER ALL"));
            }
            11 => {
                self.run(&format!("CREATE TABLE feed AS TABLE {table}; TRUNCATE {table}"));
                self.refresh();
                self.run(&format!("INSERT INTO {table} TABLE feed; DROP TABLE feed"));
                self.refresh();
                if self.terms == "tuple" {
                    let known = &mut self.known[t];
                    known.changed.append(&mut known.owned);
                }
            }
            12 => {
                self.run(&format!("SELECT pricing.remove_table('d', '{table}')"));
                self.check(1 - t);
                self.write(t, table);
                self.run(&format!("SELECT pricing.add_table('d', '{table}')"));
            }
            13 => self.load_in_batches(t),
            14 => self.load_without_rent(t),
            15 => {
                let name = format!("c{}", self.fresh());
                self.run(&format!(
                    "ALTER TABLE {table} ADD {name} int; UPDATE {table} SET {name} = hashint8(id)"
                ));
                let known = &mut self.known[t];
                known.extra_columns.push(name);
                if self.terms != "support" {
                    known.changed.append(&mut known.owned);
                }
            }
            16 => {
                let (label, fresh) = (self.db.value("SELECT enum_first(NULL::kind)"), self.fresh());
                self.run(&format!("ALTER TYPE kind RENAME VALUE '{label}' TO 'k{fresh}'"));
            }
            _ => self.run(&format!(
                "BEGIN; ALTER TABLE {table} DROP city; DROP TABLE {table}; ROLLBACK"
            )),
        }
    }

    fn check(&mut self, t: usize) {
        let (table, known) = (TABLES[t], &self.known[t]);
        if !known.owned.is_empty() {
            let query = rows(table, known.owned.iter().copied());
            assert_eq!(self.buyer.quote(&query), 0.0, "{query}");
        }
        for id in known.changed.iter().choose_multiple(&mut self.random, 3) {
            let query = rows(table, [*id]);
            // Under support pricing, a row that no neighbor changes may be covered by what the
            // buyer has paid above the floor.
            let is_priced = self.terms != "support" || !self.db.conflicts(&query).is_empty();
            assert!(!is_priced || self.buyer.quote(&query) > 0.0, "{query}");
        }
    }
}

fn play(terms: &'static str) {
    for seed in seeds(0..3) {
        println!("-- seed {seed}");
        let mut run = Run::new(terms, seed);
        for _ in 0..STEPS {
            run.step();
            (0..2).for_each(|t| run.check(t));
            assert!(run.db.holds(BOOKS_BALANCE));
        }
    }
}

#[test]
fn under_support_pricing() {
    play("support");
}

#[test]
fn under_view_pricing() {
    play("view");
    play("bundle");
}

#[test]
fn under_provenance_pricing() {
    play("provenance");
}

#[test]
fn under_tuple_pricing() {
    play("tuple");
    play("values");
}
