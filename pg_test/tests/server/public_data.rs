//! Real data and queries that other people wrote: their conflicts against the oracle, and their
//! answers against PostgreSQL's.

use pg_test::{Database, answers, data, oracle};

const WORLD: &str = "city,country,countrylanguage";
const CLUB: &str = "cd.bookings,cd.facilities,cd.members";

/// `NEIGHBORS=3000 make test TEST=public_data` checks more of them.
fn neighbors() -> usize {
    std::env::var("NEIGHBORS").map_or(240, |text| text.parse().unwrap())
}

fn load(set: &str, files: &[&str], count: usize) -> Option<(Database, Vec<String>)> {
    let folder = data::folder(set)?;
    let db = Database::new("SET jit = off");
    db.load(&folder.join("load.sql"));
    let queries: Vec<String> =
        files.iter().flat_map(|file| data::queries(&folder.join(file))).collect();
    assert_eq!(queries.len(), count);
    Some((db, queries))
}

fn world() -> Option<(Database, Vec<String>)> {
    load("world", &["qirana_queries.sql", "spider_queries.sql"], 97)
}

fn club() -> Option<(Database, Vec<String>)> {
    load("club", &["queries.sql"], 89)
}

#[test]
fn world_matches_the_oracle() {
    let Some((mut db, queries)) = world() else { return };
    db.sell("world", WORLD, neighbors());
    let coverage = oracle::check_batched(&mut db, "world", &oracle::cases(&queries));
    assert!(coverage.with_conflicts > 50, "{coverage:?}");
}

#[test]
fn club_matches_the_oracle() {
    let Some((mut db, queries)) = club() else { return };
    db.sell("club", CLUB, neighbors());
    let coverage = oracle::check(&mut db, "club", &oracle::cases(&queries));
    assert!(coverage.with_conflicts > 60 && coverage.failing == 0, "{coverage:?}");
    // Two queries divide by what some neighbors make zero, and those alone are rerun.
    let has_cause = |query: &String| {
        query.starts_with("with recursive") || query.contains("monthlymaintenance)")
    };
    assert!(coverage.not_batched.iter().all(has_cause), "{:#?}", coverage.not_batched);
}

#[test]
fn world_is_sold_valid_answers() {
    let Some((mut db, queries)) = world() else { return };
    answers::check(&mut db, WORLD, &queries, [97, 92, 97, 97]);
}

#[test]
fn club_is_sold_valid_answers() {
    let Some((mut db, queries)) = club() else { return };
    answers::check(&mut db, CLUB, &queries, [89, 84, 89, 89]);
}
