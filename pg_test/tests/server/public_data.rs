//! Real data and queries that other people wrote, against the oracle.

use pg_test::{Database, data, oracle};

/// `NEIGHBORS=3000 make test TEST=public_data` checks more of them.
fn neighbors() -> usize {
    std::env::var("NEIGHBORS").map_or(240, |text| text.parse().unwrap())
}

#[test]
fn world_matches_the_oracle() {
    let Some(folder) = data::folder("world") else { return };
    let mut db = Database::new("");
    db.load(&folder.join("load.sql"));
    db.sell("world", "city,country,countrylanguage", neighbors());
    let queries =
        ["qirana_queries.sql", "spider_queries.sql"].map(|file| data::queries(&folder.join(file))).concat();
    assert_eq!(queries.len(), 97);
    let coverage = oracle::check_batched(&mut db, "world", &oracle::cases(&queries));
    assert!(coverage.with_conflicts > 50, "{coverage:?}");
}

#[test]
fn club_matches_the_oracle() {
    let Some(folder) = data::folder("club") else { return };
    let mut db = Database::new("");
    db.load(&folder.join("load.sql"));
    db.sell("club", "cd.bookings,cd.facilities,cd.members", neighbors());
    let queries = data::queries(&folder.join("queries.sql"));
    assert_eq!(queries.len(), 89);
    let coverage = oracle::check(&mut db, "club", &oracle::cases(&queries));
    assert!(coverage.with_conflicts > 60 && coverage.failing == 0, "{coverage:?}");
    // Two queries divide by what some neighbors make zero, and those alone are rerun.
    let has_cause =
        |query: &String| query.starts_with("with recursive") || query.contains("monthlymaintenance)");
    assert!(coverage.not_batched.iter().all(has_cause), "{:#?}", coverage.not_batched);
}
