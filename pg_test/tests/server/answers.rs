//! The check of delivered answers accepts each valid answer, and no other.

use pg_test::Database;
use pg_test::answers::{Answer, validate};

/// Each case is a query, and queries that stand for what is delivered.
fn assert_verdicts(cases: &[(&str, &[&str], &[&str])]) {
    let mut db = Database::new(
        "CREATE TABLE t (name text, score int, level real);
         INSERT INTO t VALUES ('a', 1, 0.1), ('b', 1, 0.1), ('c', 2, 0.1), ('d', 2, 0.1), ('e', 3, 0.1)",
    );
    for (query, valid, invalid) in cases {
        let own = Answer::of(&mut db, query).unwrap();
        for stand_in in valid.iter().chain(*invalid) {
            let text = match stand_in.starts_with("SELECT") {
                true => (*stand_in).to_owned(),
                false => format!("SELECT unnest('{{{stand_in}}}'::text[]) AS name"),
            };
            let delivered = Answer::of(&mut db, &text).unwrap();
            let verdict = validate(&mut db, query, &own, &delivered);
            assert_eq!(
                verdict.is_ok(),
                valid.contains(stand_in),
                "{query}\n{stand_in}\n{verdict:?}"
            );
        }
    }
}

#[test]
fn only_peers_may_change_places() {
    assert_verdicts(&[
        ("SELECT name FROM t", &["e,d,c,b,a"], &["a,b,c,d", "a,b,c,d,d", "a,b,c,d,NULL"]),
        ("SELECT name FROM t LIMIT 2", &["e,c"], &["e,e", "e,f", "e"]),
        ("SELECT name FROM t ORDER BY score DESC", &["e,d,c,b,a", "e,c,d,a,b"], &["e,d,b,c,a"]),
        (
            "SELECT name FROM t ORDER BY score OFFSET 1 LIMIT 2",
            &["a,d", "b,c"],
            &["a,b", "c,a", "a,e"],
        ),
        ("SELECT name FROM t ORDER BY score FETCH FIRST 1 ROW WITH TIES", &["b,a"], &["a", "a,c"]),
        (
            "SELECT name FROM t ORDER BY score OFFSET 1 FETCH FIRST 2 ROWS WITH TIES",
            &["a,d,c"],
            &["a,b,c"],
        ),
        ("SELECT name FROM t UNION SELECT 'f' ORDER BY name DESC LIMIT 2", &["f,e"], &["e,f"]),
    ]);
}

#[test]
fn only_aggregates_of_floats_may_be_off_and_only_by_rounding() {
    assert_verdicts(&[
        (
            "SELECT avg(level) FROM t",
            &["SELECT 0.10000000149011613::float8 avg"],
            &["SELECT 0.1::float8 avg"],
        ),
        ("SELECT min(level) FROM t", &["SELECT 0.1::real min"], &["SELECT 0.10000001::real min"]),
        ("SELECT avg(score) FROM t", &["SELECT 1.8 avg"], &["SELECT 1.8000000000000001 avg"]),
    ]);
}

#[test]
fn columns_keep_their_types_and_have_names_of_their_own() {
    assert_verdicts(&[(
        "SELECT 1 a, 2 a, 3 b",
        &["SELECT 1 a, 2 a_2, 3 b"],
        &["SELECT 1 a, 2 a, 3 b", "SELECT 1 a, 2 a_2, 3 b_2", "SELECT 1 a, 2 a_2, 3::bigint b"],
    )]);
}
