//! The benchmarks' queries against the oracle, at a small scale.

use pg_test::{Database, data, oracle, tpch};

const SCALE: f64 = 0.002;

fn small_tpch() -> Database {
    let mut db = Database::new("SET jit = off");
    tpch::load(&mut db, SCALE);
    db
}

/// `STRIDE=1 make test TEST=benchmarks` checks every neighbor.
#[track_caller]
fn check(db: &mut Database, queries: &[String]) {
    let is_empty = |query: &&String| db.rows(query).iter().flatten().all(Option::is_none);
    let empty: Vec<&String> = queries.iter().filter(is_empty).collect();
    assert!(empty.is_empty(), "empty answers: {empty:#?}");
    let stride = std::env::var("STRIDE").map_or(25, |text| text.parse().unwrap());
    oracle::check_sample(db, "d", &oracle::cases(queries), stride).all_batched().all_with_conflicts();
}

#[test]
fn tpch_matches_the_oracle() {
    let mut db = small_tpch();
    db.sell("d", tpch::TABLES, 4000);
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
    check(&mut db, &(1..=22).map(query).collect::<Vec<_>>());
}

#[test]
fn ssb_matches_the_oracle() {
    let Some(folder) = data::folder("ssb") else { return };
    let mut db = small_tpch();
    db.load(&folder.join("from_tpch.sql"));
    db.run("SET search_path = ssb");
    db.sell("d", "date,part,supplier,customer,lineorder", 4000);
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
    check(&mut db, &data::queries(&folder.join("queries.sql")).into_iter().map(widen).collect::<Vec<_>>());
}
