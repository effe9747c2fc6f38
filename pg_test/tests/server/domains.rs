//! Domains that a seller declares.

use pg_test::{Database, oracle};

use crate::company;

/// The values that neighbors give a column in place of another, as `v`.
fn new_values(column: &str) -> String {
    format!(
        "(SELECT new_rows -> i ->> '{column}' FROM pricing.neighbors('d'), generate_series(0, 1) i
          WHERE new_rows -> i -> '{column}' <> old_rows -> i -> '{column}') AS changed (v)"
    )
}

#[test]
fn neighbors_take_their_values_from_the_domain() {
    let mut db = company(400);
    let rich = "SELECT name FROM staff WHERE salary > 90";
    assert_eq!(db.price(rich), 0.0);
    db.run("SELECT pricing.set_domain_range('staff', 'salary', '25', '100'); SELECT pricing.set_domain('team', 'floor', '{7,NULL}')");
    assert!(db.price(rich) > 0.0);
    assert!(db.holds(&format!(
        "(SELECT min(v::int) >= 25 AND max(v::int) BETWEEN 90 AND 100 FROM {})",
        new_values("salary")
    )));
    assert_eq!(
        db.lines(&format!("SELECT DISTINCT v FROM {} ORDER BY 1", new_values("floor"))),
        ["7", ""]
    );
    oracle::check_each(&mut db, "d", &oracle::cases(&[rich, "SELECT sum(floor) FROM team"]));

    db.run("ALTER TABLE staff RENAME salary TO pay; ALTER TABLE staff DROP boss, DROP bonus; ALTER TABLE team DROP floor; SELECT pricing.refresh_dataset('d')");
    assert_eq!(db.lines("TABLE pricing.domains"), ["staff|pay||25|100"]);
    assert!(db.price(&rich.replace("salary", "pay")) > 0.0);
    db.run("SELECT pricing.drop_domain('staff', 'pay')");
    assert_eq!(db.price(&rich.replace("salary", "pay")), 0.0);
}

#[test]
fn a_range_is_spread_over_whatever_its_type() {
    let columns = [
        ("smallint", "-32768", "32767"),
        ("bigint", "-9223372036854775808", "9223372036854775807"),
        ("numeric(4,1)", "0.5", "999.9"),
        ("numeric", "0", "1"),
        ("float8", "-1e308", "1e308"),
        ("date", "2000-01-01", "2000-12-31"),
        ("timestamptz", "2000-01-01 00:00+00", "2000-01-02 00:00+00"),
        ("time", "01:00", "23:00"),
        ("interval", "1 hour", "9 hours"),
    ];
    for (ty, low, high, distinct) in
        columns.map(|(ty, low, high)| (ty, low, high, 40)).into_iter().chain([
            ("size", "m", "xl", 3),
            ("text", "a", "z", 2),
            ("date", "2000-01-01", "infinity", 2),
        ])
    {
        let mut db = Database::new(&format!(
            "CREATE TYPE size AS ENUM ('s', 'm', 'l', 'xl'); CREATE TABLE t (id int PRIMARY KEY, x {ty}); INSERT INTO t VALUES (1, NULL), (2, NULL);
             SELECT pricing.create_dataset('d', '{{t}}'); SELECT pricing.set_domain_range('t', 'x', '{low}', '{high}');
             SELECT pricing.use_support_pricing('d', 1, support_size => 100, seed => 1)"
        ));
        let drawn = format!(
            "(SELECT count(DISTINCT v) >= {distinct} AND bool_and(v::{ty} BETWEEN '{low}' AND '{high}') FROM {})",
            new_values("x")
        );
        assert!(db.holds(&drawn), "{ty}");
    }
}

#[test]
fn a_value_that_the_column_rejects_is_named() {
    let mut db = Database::new(
        "CREATE DOMAIN small AS int CHECK (VALUE < 10); CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1), (2);
         CREATE TABLE t (n int NOT NULL CHECK (100 / n > 0), s small, v varchar(2), p int REFERENCES parent, j json, g int GENERATED ALWAYS AS (n) STORED);
         INSERT INTO t VALUES (1, 1, 'a', 1), (2, 2, 'b', 2); SELECT pricing.create_dataset('d', '{t}')",
    );
    for (call, named) in [
        ("set_domain('t', 'n', '{1,one}')", "\"one\""),
        ("set_domain('t', 'n', '{1,99999999999}')", "\"99999999999\""),
        ("set_domain('t', 'n', '{1,-5}')", "\"-5\""),
        ("set_domain('t', 'n', '{1,0}')", "\"0\""),
        ("set_domain('t', 'n', '{1,NULL}')", "NULL"),
        ("set_domain('t', 's', '{1,10}')", "\"10\""),
        ("set_domain('t', 'v', '{a,abc}')", "\"abc\""),
        ("set_domain('t', 'p', '{1,3}')", "\"3\""),
        ("set_domain('t', 'n', '{}')", "allowed"),
        ("set_domain('t', 'g', '{1}')", "generated"),
        ("set_domain('t', 'nothing', '{1}')", "nothing"),
        ("set_domain('parent', 'id', '{1}')", "parent"),
        ("set_domain_range('t', 'n', '1', '101')", "\"101\""),
        ("set_domain_range('t', 'n', '5', '4')", "\"5\""),
        ("set_domain_range('t', 'n', NULL, '4')", "low"),
        ("set_domain_range('t', 'j', '1', '2')", "json"),
    ] {
        let error = db.fails("22023", &format!("SELECT pricing.{call}"));
        assert!(error.message().contains(named), "{call}: {error}");
    }
    assert!(db.lines("TABLE pricing.domains").is_empty());
}

#[test]
fn a_domain_set_after_a_sale_voids_nothing() {
    let mut db = company(100);
    let mut buyer = db.buyer("d", 100.0);
    buyer.buy("TABLE staff");
    db.run("SELECT pricing.set_domain_range('staff', 'salary', '0', '100')");
    assert_eq!(buyer.quote("TABLE staff"), 0.0);
}
