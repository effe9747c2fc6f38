//! Caps, credits and budgets, against a buyer who keeps their own books.

use std::thread::scope;

use pg_test::{Database, MODELS, Session};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{BOOKS_BALANCE, seeds};

const TABLES: &str = "
    CREATE TABLE t AS SELECT n AS id, n * 7 % 13 AS a, 'p' || n % 3 AS person FROM generate_series(1, 200) n;
    CREATE TABLE u AS TABLE t; ALTER TABLE t ADD PRIMARY KEY (id); ALTER TABLE u ADD PRIMARY KEY (id)";

/// Dataset `d` with rows at 1.
fn market(history: &str, plan: &str) -> Database {
    let mut db = Database::new(TABLES);
    db.sell_by("tuple", "d", "t", &format!(", '{history}'"));
    db.run(&format!("SELECT pricing.set_plan('d', {plan})"));
    db
}

fn rows(first: usize, count: usize) -> String {
    format!("SELECT * FROM t WHERE id >= {first} AND id < {}", first + count)
}

/// Buys at the quote, and returns what that takes from the balance.
#[track_caller]
fn pay(buyer: &mut Session, query: &str) -> f64 {
    let balance = "SELECT coalesce(sum(balance), 0) FROM pricing.accounts";
    let (before, quote) = (buyer.value(balance), buyer.quote(query));
    buyer.run(&format!("SELECT pricing.buy('{query}', {quote})"));
    assert_eq!(buyer.number(&format!("SELECT {before} - ({balance})")), quote, "{query}");
    quote
}

/// Rewrites the times of all records, which no user can.
fn redate(db: &mut Session, time: impl Fn(&str) -> String) {
    db.run(&format!(
        "BEGIN; SET LOCAL session_replication_role = replica; SET LOCAL TimeZone = UTC;
         UPDATE pricing.entry SET entered_at = {}, month = month - interval '1 month'; UPDATE pricing.purchase SET purchased_at = {}; COMMIT",
        time("entered_at"),
        time("purchased_at")
    ));
}

fn let_a_month_pass(db: &mut Session) {
    redate(db, |time| format!("{time} - interval '1 month'"));
}

fn refund(buyer: &mut Session, held: i64, latest: i64) -> f64 {
    buyer.number(&refund_of(held, latest))
}

fn refund_of(held: i64, latest: i64) -> String {
    format!(
        "SELECT pricing.refund(pricing.match_coupons(ARRAY(SELECT pricing.coupons({held})), ARRAY(SELECT pricing.coupons({latest}))))"
    )
}

#[test]
fn a_buyer_pays_what_is_left_unit_by_unit() {
    for seed in seeds(0..6) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let [cap, monthly, trial] =
            [30, 9, 15].map(|most| random.random_bool(0.75).then(|| random.random_range(0..most)));
        let plan = [cap, monthly, trial].map(|term| term.map_or("NULL".into(), |n| n.to_string()));
        let mut db = market("none", &plan.join(", "));
        let mut buyer = db.buyer("d", 1000.0);
        let (mut monthly_left, mut trial_left) = (monthly.unwrap_or(0), trial.unwrap_or(0));
        let (mut paid, mut credited, mut waived) = (0, 0, 0);
        for _ in 0..25 {
            if random.random_bool(0.15) {
                let_a_month_pass(&mut db);
                (monthly_left, paid, credited, waived) = (monthly.unwrap_or(0), 0, 0, 0);
            }
            let (count, before) = (random.random_range(1..9), paid);
            for _ in 0..count {
                match () {
                    () if Some(paid) == cap => waived += 1,
                    () if monthly_left > 0 => {
                        (monthly_left, credited) = (monthly_left - 1, credited + 1)
                    }
                    () if trial_left > 0 => (trial_left, credited) = (trial_left - 1, credited + 1),
                    () => paid += 1,
                }
            }
            assert_eq!(pay(&mut buyer, &rows(1, count)), f64::from(paid - before), "seed {seed}");
            let latest = |columns: &str, view: &str| {
                format!(
                    "SELECT {columns}::int, credited::int, waived::int FROM pricing.{view} ORDER BY month DESC LIMIT 1"
                )
            };
            let expected = format!("{paid}|{credited}|{waived}");
            assert_eq!(buyer.value(&latest("spent", "buyer_statements")), expected, "seed {seed}");
            assert_eq!(db.value(&latest("amount", "seller_statements")), expected, "seed {seed}");
        }
        let left = buyer
            .lines("SELECT monthly_credit_left::int, trial_credit_left::int FROM pricing.plans");
        assert_eq!(
            left.concat(),
            cap.or(monthly)
                .or(trial)
                .map_or(String::new(), |_| format!("{monthly_left}|{trial_left}"))
        );
        assert!(db.holds(BOOKS_BALANCE));
    }
}

#[test]
fn a_credit_holds_for_one_dataset_under_every_model_and_is_no_money() {
    for model in MODELS {
        let mut db = Database::new(TABLES);
        db.sell_under(model, "d", "t");
        db.sell_under(model, "e", "u");
        db.run("SELECT pricing.set_plan('d', trial_credit => 40), pricing.allow('d', 'public'), pricing.allow('e', 'PUBLIC')");
        let role = db.role("newcomer");
        let mut buyer = db.connect(&role);
        let query = rows(1, 20);
        let price = buyer.price(&query);
        assert!(price > 0.0 && pay(&mut buyer, &query) == 0.0, "{model}");
        assert_eq!(buyer.number("SELECT credited FROM pricing.purchases"), price);
        assert_eq!(buyer.quote("TABLE t"), buyer.price("TABLE t") - 40.0, "{model}");
        buyer.fails("53400", "SELECT pricing.buy('SELECT * FROM u WHERE id < 21')");
        db.fails("53400", &format!("SELECT pricing.withdraw('{role}', 1)"));
        // Setting the plan again is no second trial.
        db.run("SELECT pricing.set_plan('d'); SELECT pricing.set_plan('d', trial_credit => 40)");
        assert_eq!(db.notices().pop().unwrap(), "dataset \"d\" no longer has a trial_credit");
        assert_eq!(buyer.number("SELECT 40 - trial_credit_left FROM pricing.plans"), price);
        db.run(&format!("SELECT pricing.deposit('{role}', 1000)"));
        pay(&mut buyer, "SELECT * FROM t JOIN u USING (id)");
        assert!(db.holds(BOOKS_BALANCE));
    }
}

#[test]
fn plain_sql_shows_the_plans_part_and_spends_no_credit_without_a_limit() {
    let mut db = market("bitmap", "monthly_cap => 3, trial_credit => 5");
    let mut analyst = db.analyst("d", 10.0);
    analyst.run("RESET pricing.max_price");
    assert!(analyst.fails("53400", &rows(1, 2)).message().contains("2.000000"));
    analyst.run(&format!("SET pricing.max_price = 0; {}", rows(1, 2)));
    assert_eq!(
        analyst.lines("EXPLAIN TABLE t")[1..],
        ["  Price: 3.000000", "  Paid by Credit: 3.000000", "  Past the Cap: 192.000000"]
    );
    analyst.fails("53400", "TABLE t");
    analyst.run(&format!(
        "SET pricing.max_price = 3; {}; RESET pricing.max_price; TABLE t",
        rows(1, 8)
    ));
    assert_eq!(
        analyst.notices()[1..],
        [
            "purchase 2 cost 3.000000 (3.000000 more was paid by credit); the balance is 7.000000",
            "purchase 3 cost 0.000000 (192.000000 more was past the monthly cap); the balance is 7.000000"
        ]
    );
}

#[test]
fn owners_share_the_money_and_a_fee_is_under_the_plan_too() {
    let mut db = Database::new(TABLES);
    db.sell_under("provenance", "d", "t,u");
    db.run(
        "SELECT pricing.set_row_owner('t', 'person'), pricing.set_plan('d', 6, 4),
                pricing.build_join_graph('d', fee => 1)",
    );
    let mut buyer = db.buyer("d", 100.0);
    buyer.run("SELECT pricing.buy_recommendation('{t.a,u.person}', 999, max_fee => 0)");
    assert_eq!(pay(&mut buyer, &rows(1, 30)), 6.0);
    assert_eq!(db.lines("SELECT amount::float8 FROM pricing.owner_revenue"), ["2", "2", "2"]);
    assert_eq!(
        db.value("SELECT credited::int, waived::int FROM pricing.seller_statements"),
        "4|21"
    );
}

#[test]
fn a_refund_gives_back_what_was_used_and_never_beats_the_cap() {
    let mut db = market("coupons", "monthly_cap => 20, trial_credit => 15");
    let mut buyer = db.buyer("d", 100.0);
    // 5 of the repeat are paid by the trial, and 5 in money.
    let [first, repeat] = [(); 2].map(|()| buyer.buy(&rows(1, 10)));
    assert_eq!(refund(&mut buyer, first, repeat), 5.0);
    assert_eq!(
        buyer.value("SELECT left_to_pay::int, trial_credit_left::int FROM pricing.plans"),
        "20|5"
    );

    let wide = buyer.buy(&rows(1, 12));
    let repeat = buyer.buy(&rows(1, 12));
    assert_eq!((pay(&mut buyer, &rows(101, 9)), buyer.balance()), (1.0, 80.0));
    // Without the repeat, those last 8 would not have been free. That holds in a later month too.
    let_a_month_pass(&mut db);
    assert_eq!(pay(&mut buyer, &rows(1, 30)), 20.0);
    assert_eq!(refund(&mut buyer, wide, repeat), 4.0);
    assert_eq!(pay(&mut buyer, &rows(1, 30)), 0.0);
    assert_eq!(buyer.number("SELECT spent_this_month FROM pricing.accounts"), 20.0);

    let [first, repeat] = [(); 2].map(|()| buyer.buy(&rows(1, 3)));
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    buyer.run("BEGIN; SELECT pricing.buy('SELECT * FROM t WHERE a = 1')");
    buyer.fails("55000", &refund_of(first, repeat));
    buyer.run("ROLLBACK");
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn under_ceilings_nothing_of_a_plan_shows_a_price_before_the_commit() {
    let mut db = market("bitmap", "monthly_cap => 500, trial_credit => 20");
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling')");
    let mut buyer = db.buyer("d", 1000.0);
    buyer.run("SELECT pricing.set_budget(900)");
    let seen = ["a = 1", "a < 9"].map(|condition| {
        buyer.run(&format!("BEGIN; SELECT pricing.buy('SELECT * FROM t WHERE {condition}')"));
        let seen = [
            "TABLE pricing.plans",
            "TABLE pricing.accounts",
            "TABLE pricing.buyer_statements",
            "SELECT amount, credited FROM pricing.purchases",
            "SELECT pricing.quote('SELECT * FROM t WHERE id = 1')",
        ]
        .map(|query| buyer.lines(query));
        buyer.run("ROLLBACK");
        seen
    });
    assert_eq!(seen[0], seen[1]);
    buyer.run("SELECT pricing.buy('SELECT * FROM t WHERE a = 1'), pricing.buy('SELECT * FROM t WHERE a = 2')");
    assert_eq!(buyer.balance(), 1020.0 - db.number("SELECT count(*) FROM t WHERE a IN (1, 2)"));
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn a_month_starts_at_midnight_in_its_time_zone() {
    let mut db = market("none", "monthly_cap => 5");
    let mut buyer = db.buyer("d", 100.0);
    buyer.run("SELECT pricing.set_budget(5)");
    pay(&mut buyer, &rows(1, 5));
    for zone in ["Pacific/Kiritimati", "utc", "Pacific/Pago_Pago"] {
        db.run(&format!("SELECT pricing.set_plan('d', 5, time_zone => '{zone}')"));
        buyer.run(&format!("SELECT pricing.set_budget(5, '{zone}')"));
        for (offset, spent) in [("0", 5), ("-1 second", 0)] {
            redate(&mut db, |_| format!("date_trunc('month', now(), '{zone}') + '{offset}'"));
            assert_eq!(buyer.quote(&rows(1, 5)), f64::from(5 - spent), "{zone}");
            assert_eq!(
                buyer.number("SELECT spent_this_month FROM pricing.accounts"),
                f64::from(spent)
            );
        }
    }
    db.run("SELECT pricing.set_plan('d', time_zone => 'Pacific/Pago_Pago')");
    pay(&mut buyer, &rows(1, 1));
    let is_current =
        "max(month) = date_trunc('month', now() AT TIME ZONE 'Pacific/Pago_Pago') FROM pricing";
    assert!(db.holds(&format!("{is_current}.seller_statements")));
    assert!(buyer.holds(&format!("{is_current}.buyer_statements")));
    for zone in ["+02", "Mars/Olympus", ""] {
        db.fails("22023", &format!("SELECT pricing.set_plan('d', time_zone => '{zone}')"));
    }
    // A statement that goes on does not keep its time.
    buyer.run("DO $$ BEGIN PERFORM pricing.buy('TABLE t LIMIT 1'); ASSERT (SELECT max(purchased_at) FROM pricing.purchases) > statement_timestamp(); END $$");
}

#[test]
fn a_budget_stops_spending_until_the_next_month() {
    let mut db = market("bitmap", "NULL");
    let mut buyer = db.buyer("d", 100.0);
    buyer.run("SELECT pricing.set_budget(10)");
    pay(&mut buyer, &rows(1, 8));
    let error = buyer.fails("53400", &format!("SELECT pricing.fetch_json('{}', 99)", rows(1, 11)));
    assert!(error.detail().unwrap().ends_with("is 10.000000, and 8.000000 is spent."), "{error}");
    assert_eq!([10, 10].map(|count| pay(&mut buyer, &rows(1, count))), [2.0, 0.0]);
    let_a_month_pass(&mut db);
    pay(&mut buyer, &rows(1, 20));
    buyer.run("SELECT pricing.set_budget(NULL)");
    pay(&mut buyer, &rows(1, 50));
}

#[test]
fn sessions_that_race_get_one_credit_one_cap_and_one_budget() {
    let mut db = market("none", "monthly_cap => 30, monthly_credit => 7, trial_credit => 6");
    let [capped, budgeted] = [(); 2].map(|()| db.buyer("d", 100.0).value("SELECT current_user"));
    db.connect(&budgeted).run("SELECT pricing.set_budget(12)");
    scope(|scope| {
        for (n, role) in [&capped, &budgeted].repeat(3).into_iter().enumerate() {
            let mut session = db.connect(role);
            let level = ["read committed", "repeatable read", "serializable"][n % 3];
            session.run(&format!("SET default_transaction_isolation = '{level}'"));
            scope.spawn(move || {
                for _ in 0..12 {
                    let outcome =
                        session.try_rows(&format!("SELECT pricing.buy('{}')", rows(1, 5)));
                    assert!(
                        outcome.err().is_none_or(|e| ["40001", "53400"].contains(&e.code().code()))
                    );
                }
            });
        }
    });
    assert_eq!(
        db.lines("SELECT spent::int, credited::int FROM pricing.buyer_statements ORDER BY 1"),
        ["12|13", "30|13"]
    );
    assert!(db.holds(BOOKS_BALANCE));
}
