//! The benchmarks' queries at a small scale: their conflicts against the oracle, and their
//! answers against PostgreSQL's.

use pg_test::{Database, answers, data, oracle, tpch};

const SCALE: f64 = 0.002;
const SSB_TABLES: &str = "date,part,supplier,customer,lineorder";

fn small_tpch() -> Database {
    let mut db = Database::new("SET jit = off");
    tpch::load(&mut db, SCALE);
    db
}

/// `STRIDE=1 make test TEST=benchmarks` checks every neighbor.
#[track_caller]
fn check(db: &mut Database, queries: &[String], shortcuts: &[&str]) {
    let is_empty = |query: &&String| db.rows(query).iter().flatten().all(Option::is_none);
    let empty: Vec<&String> = queries.iter().filter(is_empty).collect();
    assert!(empty.is_empty(), "empty answers: {empty:#?}");
    let stride = std::env::var("STRIDE").map_or(25, |text| text.parse().unwrap());
    oracle::check_sample(db, "d", &oracle::cases(queries), stride)
        .all_batched()
        .took(shortcuts)
        .all_with_conflicts();
}

fn tpch_queries() -> Vec<String> {
    // Twenty suppliers cover few nations, so some parameters differ from the specification's.
    let query = |number| match number {
        5 => tpch::query_with(5, "AFRICA|1994-01-01"),
        7 => tpch::query_with(7, "PERU|MOROCCO"),
        8 => tpch::query_with(8, "PERU|AMERICA|PROMO BURNISHED COPPER")
            .replace("p_type = 'PROMO BURNISHED COPPER'", "p_type like 'PROMO%'"),
        11 => tpch::query_with(11, "PERU|0.005"),
        17 => tpch::query(17)
            .replace("p_brand = 'Brand#23'", "p_brand < 'Brand#43'")
            .replace("= 'MED BOX'", "like 'MED%'"),
        18 => tpch::query_with(18, "220"),
        19 => tpch::query(19).replace("p_brand = ", "p_brand >= "),
        20 => tpch::query_with(20, "f|1994-01-01|PERU"),
        21 => tpch::query_with(21, "PERU"),
        _ => tpch::query(number),
    };
    (1..=22).map(query).collect()
}

fn ssb() -> Option<(Database, Vec<String>)> {
    let folder = data::folder("ssb")?;
    let mut db = small_tpch();
    db.load(&folder.join("from_tpch.sql"));
    db.run("SET search_path = ssb");
    let widen = |query: String| {
        query
            .replace("s_region = 'ASIA'", "s_region = 'AFRICA'")
            .replace("_nation = 'UNITED STATES'", "_nation = 'PERU'")
            .replace("_city='UNITED KI1'", "_city > 'P'")
            .replace("p_brand1 = 'MFGR#2221'", "p_brand1 > 'MFGR#4'")
            .replace("and 'MFGR#2228'", "and 'MFGR#35'")
            .replace("d_weeknuminyear = 6", "d_weeknuminyear < 30")
            .replace("d_yearmonthnum = 199401", "d_yearmonthnum < 199401")
            .replace("p_category = 'MFGR#14'", "p_category < 'MFGR#3'")
    };
    let queries: Vec<String> =
        data::queries(&folder.join("queries.sql")).into_iter().map(widen).collect();
    assert_eq!(queries.len(), 13);
    Some((db, queries))
}

#[test]
fn tpch_matches_the_oracle() {
    let mut db = small_tpch();
    db.sell("d", tpch::TABLES, 4000);
    // No query of these has a window or a subquery among its outputs.
    let shortcuts = Vec::from_iter(oracle::SHORTCUTS.into_iter().filter(|name| *name != "simpler"));
    check(&mut db, &tpch_queries(), &shortcuts);
}

#[test]
fn ssb_matches_the_oracle() {
    let Some((mut db, queries)) = ssb() else { return };
    db.sell("d", SSB_TABLES, 4000);
    check(&mut db, &queries, &["small tables", "partial sums", "one pass"]);
}

#[test]
fn tpch_is_sold_valid_answers() {
    answers::check(&mut small_tpch(), tpch::TABLES, &tpch_queries(), [22, 18, 22, 22]);
}

#[test]
fn ssb_is_sold_valid_answers() {
    let Some((mut db, queries)) = ssb() else { return };
    answers::check(&mut db, SSB_TABLES, &queries, [13; 4]);
}
