//! Refund coupons: nobody nets less than each version of a row once, and an honest buyer
//! nets just that.

use std::collections::{BTreeMap, BTreeSet};

use pg_test::{Database, Session};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::BOOKS_BALANCE;
use crate::tuple_pricing::paper_table;

fn range(low: i64, high: i64) -> String {
    format!("SELECT * FROM test WHERE tid BETWEEN {low} AND {high}")
}

fn coupons_of(purchases: &[i64]) -> String {
    format!(
        "ARRAY(SELECT pricing.coupons(p) FROM unnest('{{{}}}'::bigint[]) p)",
        format!("{purchases:?}").trim_matches(['[', ']'])
    )
}

fn matched(held: &[i64], latest: i64) -> String {
    format!("pricing.match_coupons({}, {})", coupons_of(held), coupons_of(&[latest]))
}

/// The number of pairs sent, and the amount credited.
fn claim(buyer: &mut Session, held: &[i64], latest: i64) -> (f64, f64) {
    let pairs = matched(held, latest);
    (
        buyer.number(&format!("SELECT cardinality({pairs})")),
        buyer.number(&format!("SELECT pricing.refund({pairs})")),
    )
}

fn node(buyer: &mut Session, purchase: i64, height: i32, id: i64) -> String {
    buyer.value(&format!("SELECT c FROM pricing.coupons({purchase}) c, pricing.describe_coupon(c) d WHERE (d.height, d.id) = ({height}, {id})"))
}

fn refund_of(pairs: &[(&String, &String)]) -> String {
    let pairs: Vec<String> =
        pairs.iter().map(|(held, latest)| format!("('{held}', '{latest}')")).collect();
    format!("SELECT pricing.refund(ARRAY[{}]::pricing.coupon_pair[])", pairs.join(", "))
}

#[test]
fn a_purchase_has_coupons_for_its_rows_and_full_nodes() {
    let mut db = paper_table(", 'coupons'");
    let mut buyer = db.buyer("d", 1000.0);
    for (fanout, low, high, groups) in [
        (2, 0, 7, "1:0 1:1 1:2 1:3 2:0 2:1 3:0"),
        (2, 1, 6, "1:1 1:2"),
        (3, 2, 18, "1:1 1:2 1:3 1:4 1:5 2:1"),
        (1, 0, 7, ""),
    ] {
        db.run(&format!("SELECT pricing.use_tuple_pricing('d', 'coupons', {fanout})"));
        let purchase = buyer.buy(&range(low, high));
        let summary = "count(*) FILTER (WHERE height = 0), string_agg(height || ':' || id, ' ' ORDER BY height, id) FILTER (WHERE height > 0)";
        let expected = format!("{}|{groups}", high - low + 1);
        assert_eq!(
            buyer.value(&format!(
                "SELECT {summary} FROM pricing.coupons({purchase}) c, pricing.describe_coupon(c)"
            )),
            expected
        );
        let aggregated = format!(
            "SELECT pricing.coupon_tree(tid, {fanout}) FROM ({} ORDER BY val) t",
            range(low, high)
        );
        assert_eq!(db.value(&format!("SELECT {summary} FROM unnest(({aggregated}))")), expected);
    }
    assert_eq!(db.value("SELECT pricing.coupon_tree(tid, 2) FROM test WHERE false"), "{}");
    db.fails("22023", "SELECT pricing.coupon_tree(tid, tid) FROM test");
}

#[test]
fn sparse_and_other_keys_need_few_pairs_too() {
    for (key, value, most_pairs) in
        [("bigint", "(n - 300) * n * 1000", 45.0), ("text", "lpad(n::text, 5, '0')", 2.0)]
    {
        let mut db = Database::new(&format!(
            "CREATE TABLE t (k {key} PRIMARY KEY, n int); INSERT INTO t SELECT {value}, n FROM generate_series(151, 1150) n"
        ));
        db.sell_by("tuple", "d", "t", ", 'coupons'");
        let (mut buyer, query) =
            (db.buyer("d", 2000.0), "SELECT * FROM t WHERE n BETWEEN 201 AND 1000");
        let [first, second] = [buyer.buy(query), buyer.buy(query)];
        let (pairs, credited) = claim(&mut buyer, &[first], second);
        assert!(pairs <= most_pairs && credited == 800.0, "{key}: {pairs} pairs for {credited}");
    }
}

#[test]
fn a_box_is_refunded_with_few_coupons() {
    let mut db = Database::new(
        "CREATE TABLE t (id serial PRIMARY KEY, x float8, day date, kind text);
         INSERT INTO t (x, day, kind) SELECT x / 4.0, date '2020-01-01' + y, kind FROM generate_series(0, 63) x, generate_series(0, 63) y, unnest('{a,b}'::text[]) kind
         ORDER BY md5(x || kind || y)",
    );
    db.sell_by("tuple", "d", "t", ", 'coupons'");
    let mut buyer = db.buyer("d", 1e6);
    let inner = "SELECT * FROM t WHERE x BETWEEN 2 AND 11.9 AND day BETWEEN '2020-01-09' AND '2020-02-17' AND kind = 'a'";
    let mut buy_twice = |db: &mut Database, dimensions: &str| {
        db.run(&format!("SELECT pricing.set_coupon_dimensions('t', '{{{dimensions}}}')"));
        let purchases =
            [buyer.buy("SELECT * FROM t WHERE kind = 'a' AND x < 10"), buyer.buy(inner)];
        let mixed = format!(
            "SELECT pricing.refund(array_agg((a, b)::pricing.coupon_pair)) FROM pricing.coupons({}) a, pricing.describe_coupon(a) x, pricing.coupons({}) b, pricing.describe_coupon(b) y
             WHERE (x.tree, x.height, x.id, x.rows) = (y.tree, y.height, y.id, y.rows) AND x.rows <= 2",
            purchases[0], purchases[1]
        );
        buyer.fails("22023", &mixed);
        claim(&mut buyer, &purchases[..1], purchases[1])
    };
    let (plain, boxed) = (buy_twice(&mut db, ""), buy_twice(&mut db, "x,day,kind"));
    assert!(
        plain.0 > 1000.0 && boxed.0 <= 20.0 && plain.1 == 1280.0 && boxed.1 == 1280.0,
        "{plain:?} {boxed:?}"
    );
}

#[test]
fn every_kind_of_cheat_is_refused() {
    let mut db = paper_table(", 'coupons'");
    db.run("CREATE TABLE twin (LIKE test INCLUDING ALL); INSERT INTO twin TABLE test");
    db.sell_by("tuple", "e", "twin", ", 'coupons'");
    let (mut buyer, mut other) = (db.buyer("d", 1000.0), db.buyer("d", 1000.0));
    db.run(&format!("SELECT pricing.allow('e', '{}')", buyer.value("SELECT current_user")));
    let (theirs, elsewhere) = (other.buy(&range(0, 7)), buyer.buy("TABLE twin"));
    let [first, second] = [buyer.buy(&range(0, 7)), buyer.buy(&range(0, 7))];
    db.run("UPDATE test SET val = 0 WHERE tid = 7");
    let third = buyer.buy(&range(0, 7));
    let [row, pair, whole] = [(0, 1), (1, 0), (3, 0)].map(|(height, id)| {
        [first, second, third].map(|purchase| node(&mut buyer, purchase, height, id))
    });
    let (foreign, stray, neighbor) = (
        node(&mut other, theirs, 0, 1),
        node(&mut buyer, elsewhere, 0, 1),
        node(&mut buyer, second, 0, 2),
    );
    // The paper's forgery: other fields with the same XOR, under the same digest.
    // Bytes 3 and 6 are the purchase and the id.
    let forged = buyer.value(&format!(
        "SELECT rtrim(translate(encode(set_byte(set_byte(b, 3, get_byte(b, 3) # 2), 6, get_byte(b, 6) # 2), 'base64'), E'+/\\n', '-_'), '=')
         FROM (SELECT '{}'::pricing.coupon::bytea) x (b)",
        row[0]
    ));
    assert_eq!(
        buyer.value(&format!("SELECT purchase, id FROM pricing.describe_coupon('{forged}')")),
        format!("{}|0", first ^ 1)
    );
    let before = buyer.balance();
    for (pairs, reason) in [
        (vec![(&forged, &row[1])], "forged"),
        (vec![(&foreign, &row[1])], "another buyer's"),
        (vec![(&stray, &row[1])], "two datasets"),
        (vec![(&row[0], &row[1]), (&pair[0], &pair[1])], "overlap"),
        (vec![(&row[0], &row[2]), (&row[1], &row[2])], "overlap"),
        (vec![(&whole[0], &whole[2])], "same versions"),
        (vec![(&row[0], &neighbor)], "same rows"),
        (vec![(&row[1], &row[1])], "earlier purchase"),
        (vec![(&row[1], &row[0])], "earlier purchase"),
        (vec![(&row[0], &row[1]), (&row[0], &row[2])], "several purchases"),
    ] {
        assert!(buyer.fails("22023", &refund_of(&pairs)).message().contains(reason), "{reason}");
    }
    for place in 0..whole[1].len() {
        let mut altered = whole[1].clone();
        altered
            .replace_range(place..=place, if &whole[1][place..=place] == "A" { "B" } else { "A" });
        buyer.fails("22023", &refund_of(&[(&whole[0], &altered)]));
    }
    for pairs in ["NULL", "'{NULL}'", "'{\"(,)\"}'", "'{\"(x,y)\"}'"] {
        buyer.fails("22023", &format!("SELECT pricing.refund({pairs})"));
    }
    other.fails("22023", &refund_of(&[(&row[0], &row[1])]));
    other.fails("42501", &format!("SELECT pricing.coupons({first})"));
    assert_eq!((buyer.number("SELECT pricing.refund('{}')"), buyer.balance()), (0.0, before));
    assert_eq!(claim(&mut buyer, &[first, second], third), (3.0, 7.0));
    assert!(
        buyer
            .fails("22023", &refund_of(&[(&row[0], &row[2])]))
            .message()
            .contains("has had its refund")
    );
    assert!(buyer.fails("22023", &refund_of(&[(&row[0], &row[1])])).message().contains("is older"));
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn coupons_come_after_commit_and_leave_only_amounts_behind() {
    let mut db = paper_table(", 'coupons'");
    let mut buyer = db.buyer("d", 1000.0);
    buyer.run("CREATE TABLE wallet (coupon pricing.coupon PRIMARY KEY)");
    buyer.run("BEGIN");
    let undone = buyer.buy(&range(0, 7));
    buyer.fails("55000", &format!("SELECT pricing.coupons({undone})"));
    buyer.run("ROLLBACK");
    let first = buyer.buy(&range(0, 7));
    let mut copied = Vec::new();
    let mut out = buyer
        .client
        .copy_out(&format!("COPY (SELECT pricing.coupons({first})) TO STDOUT (FORMAT csv)"))
        .unwrap();
    std::io::copy(&mut out, &mut copied).unwrap();
    drop(out);
    assert!(copied.len() < 15 * 80);
    let mut into = buyer.client.copy_in("COPY wallet FROM STDIN").unwrap();
    std::io::Write::write_all(&mut into, &["\u{feff}".as_bytes(), &copied].concat()).unwrap();
    into.finish().unwrap();
    assert_eq!(buyer.value("SELECT query FROM pricing.purchases"), range(0, 7));
    let state = "SELECT (SELECT count(query) FROM pricing.purchases), (SELECT count(*) FROM pricing.receipt), (SELECT count(*) FROM pricing.coupon_stock),
                        (SELECT max(length(owned)) FROM pricing.history)";
    buyer.run(&format!("SELECT pricing.discard_answer({first})"));
    assert_eq!(db.value(state), "0|0|0|3");

    db.run("SELECT pricing.rotate_coupon_key('d'), pricing.set_row_price('test', 'tid')");
    let from_wallet = |purchase: i64| {
        format!(
            "SELECT pricing.refund(pricing.match_coupons(ARRAY(TABLE wallet), {}))",
            coupons_of(&[purchase])
        )
    };
    let second = buyer.buy(&range(4, 9));
    assert_eq!((buyer.number(&from_wallet(second)), buyer.balance()), (22.0, 975.0));
    assert_eq!(
        buyer.value("SELECT spent, refunded, closing_balance FROM pricing.buyer_statements"),
        "47.000000|22.000000|975.000000"
    );
    assert_eq!(db.value("SELECT sales, amount FROM pricing.seller_statements"), "2|25.000000");
    let third = buyer.buy(&range(4, 9));
    let pairs = buyer.value(&format!("SELECT {}", matched(&[second], third)));
    buyer.fails("42501", "SELECT pricing.rotate_coupon_key('d')");
    db.run("SELECT pricing.rotate_coupon_key('d', void_coupons => true)");
    buyer.fails("22023", &format!("SELECT pricing.refund('{pairs}')"));
    assert_eq!(buyer.number(&from_wallet(third)), 0.0);
    db.run("SELECT pricing.use_tuple_pricing('d', 'coupons', reset_history => true)");
    assert_eq!(claim(&mut buyer, &[first + 1], third), (0.0, 0.0));
}

#[test]
fn rows_written_since_a_refresh_are_within_the_ceiling_and_paid_for_once() {
    let mut db = paper_table(", 'coupons'");
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling'); INSERT INTO test SELECT n, n FROM generate_series(64, 99) n");
    let mut buyer = db.buyer("d", 1000.0);
    assert_eq!(buyer.quote("TABLE test"), 100.0);
    let [first, second] = [buyer.buy("SELECT * FROM test WHERE tid < 64"), buyer.buy("TABLE test")];
    assert_eq!((claim(&mut buyer, &[first], second).1, buyer.balance()), (64.0, 900.0));
}

/// Twin tables, one sold by bitmap and one by coupons, under one random sequence of
/// writes and purchases.
#[test]
fn refunds_are_safe_and_optimal() {
    for seed in crate::seeds(0..6) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (key, fanout) = (["int", "numeric"][seed as usize % 2], 1 + seed % 3 + seed % 2);
        let mut db = Database::new(&format!(
            "CREATE TABLE test (tid {key} PRIMARY KEY, val int); INSERT INTO test SELECT n, n * n % 41 FROM generate_series(-8, 40) n WHERE n % 11 <> 0;
             CREATE TABLE twin (LIKE test INCLUDING ALL); INSERT INTO twin TABLE test"
        ));
        db.sell_by("tuple", "d", "test", &format!(", 'coupons', {fanout}"));
        db.sell_by("tuple", "e", "twin", "");
        db.run(&format!(
            "SELECT pricing.set_coupon_dimensions('test', '{{{}}}')",
            if seed % 3 == 0 { "val" } else { "" }
        ));
        let (mut honest, mut cheat, mut by_bitmap) =
            (db.buyer("d", 1e5), db.buyer("d", 1e5), db.buyer("e", 1e5));
        let (mut versions, mut bought) =
            (BTreeMap::<String, u32>::new(), BTreeSet::<(String, u32)>::new());
        let (mut held, mut cheats_held, mut least, mut price) =
            (Vec::new(), Vec::new(), 0.0, "1".to_owned());
        for _ in 0..30 {
            let low = random.random_range(-10..40);
            let condition = format!(
                "{} BETWEEN {low} AND {}",
                ["tid", "val"].choose(&mut random).unwrap(),
                low + random.random_range(0..25)
            );
            let few = format!("{condition} AND tid % 3 = 0");
            let (change, touched) = match random.random_range(0..7) {
                0 => (format!("UPDATE test SET val = val + 1 WHERE {few}"), &few[..]),
                1 => (
                    format!(
                        "WITH gone AS (DELETE FROM test WHERE {few} RETURNING *) INSERT INTO test TABLE gone"
                    ),
                    &few[..],
                ),
                2 => {
                    price = format!("(val + {}) / 7.0", random.random_range(0..9));
                    (format!("SELECT pricing.set_row_price('test', '{price}')"), "false")
                }
                _ => (String::new(), "false"),
            };
            db.lines(&format!("SELECT tid FROM test WHERE {touched}"))
                .into_iter()
                .for_each(|id| *versions.entry(id).or_default() += 1);
            db.run(&format!("{change}; {}", change.replace("test", "twin")));
            let query = format!("SELECT val FROM test WHERE {condition}");
            for row in db.lines(&format!("SELECT tid, {price} FROM test WHERE {condition}")) {
                let (id, price) = row.split_once('|').unwrap();
                if bought.insert((id.to_owned(), versions.get(id).copied().unwrap_or(0))) {
                    least += price.parse::<f64>().unwrap();
                }
            }
            by_bitmap.buy(&query.replace("test", "twin"));
            let purchase = honest.buy(&query);
            claim(&mut honest, &held, purchase);
            held.push(purchase);
            assert_eq!(honest.balance(), by_bitmap.balance(), "seed {seed}");
            assert!((1e5 - honest.balance() - least).abs() < 1e-4, "seed {seed}");

            cheats_held.push(cheat.buy(&query));
            let latest = *cheats_held.choose(&mut random).unwrap();
            let (one, all) = (matched(&cheats_held[..1], latest), matched(&cheats_held, latest));
            let swapped =
                format!("ARRAY(SELECT (latest, held)::pricing.coupon_pair FROM unnest({all}))");
            let same_node = format!(
                "ARRAY(SELECT (a, b)::pricing.coupon_pair FROM pricing.coupons({}) a, pricing.coupons({latest}) b, pricing.describe_coupon(a) x, pricing.describe_coupon(b) y
                       WHERE (x.height, x.id) = (y.height, y.id) AND x.height = {})",
                cheats_held.choose(&mut random).unwrap(),
                random.random_range(0..2)
            );
            for pairs in [format!("{one} || {all}"), swapped, same_node, all.clone(), all] {
                if let Err(error) = cheat.try_rows(&format!("SELECT pricing.refund({pairs})")) {
                    assert_eq!(error.code().code(), "22023", "{error}");
                }
            }
            assert!(1e5 - cheat.balance() > least - 1e-6, "seed {seed}");
        }
        assert!(db.holds(BOOKS_BALANCE));
    }
}

#[test]
fn two_connections_get_one_refund() {
    for level in ["READ COMMITTED", "REPEATABLE READ"] {
        let mut db = paper_table(", 'coupons'");
        let mut buyer = db.buyer("d", 100.0);
        let mut rival = db.connect(&buyer.value("SELECT current_user"));
        let [first, second] = [buyer.buy(&range(0, 7)), buyer.buy(&range(0, 7))];
        let call = format!(
            "BEGIN ISOLATION LEVEL {level}; SELECT pricing.refund({})",
            matched(&[first], second)
        );
        buyer.run(&call);
        std::thread::scope(|scope| {
            let waiting = scope.spawn(|| {
                rival.fails(if level == "READ COMMITTED" { "22023" } else { "40001" }, &call)
            });
            db.wait_until("EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock')");
            buyer.run("COMMIT");
            waiting.join().unwrap();
        });
        assert_eq!(buyer.balance(), 92.0);
    }
}

#[test]
fn two_connections_that_buy_and_claim_at_once_net_each_row_once_or_more() {
    let mut db = paper_table(", 'coupons'");
    let mut buyer = db.buyer("d", 1e4);
    let role = buyer.value("SELECT current_user");
    buyer.buy("TABLE test");
    std::thread::scope(|scope| {
        for seed in 0..2 {
            let (mut session, mut random) = (db.connect(&role), ChaCha8Rng::seed_from_u64(seed));
            scope.spawn(move || {
                for _ in 0..25 {
                    session.buy(&range(random.random_range(0..30), random.random_range(30..64)));
                    let latest = session.number("SELECT max(id) FROM pricing.purchases") as i64;
                    if let Err(error) = session
                        .try_rows(&format!("SELECT pricing.refund({})", matched(&[1], latest)))
                    {
                        assert_eq!(error.code().code(), "22023", "{error}");
                    }
                }
            });
        }
    });
    assert!(buyer.balance() <= 1e4 - 64.0 && db.holds(BOOKS_BALANCE));
    assert!(
        db.holds("bool_and(refunded IN (0, amount)) AND sum(refunded) > 0 FROM pricing.purchases")
    );
}
