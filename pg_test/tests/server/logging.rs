//! What `pricing.log_statements` shows, and to whom.

use std::collections::BTreeSet;
use std::sync::mpsc::{Receiver, channel};

use pg_test::database::{price_of, unique_name};
use pg_test::{Database, Server, Session};

use crate::company;

/// A session that keeps its notices.
struct Listener {
    session: Session,
    notices: Receiver<Notice>,
}

#[derive(Debug)]
struct Notice {
    message: String,
    detail: String,
}

impl Listener {
    /// Turns the log on for everyone in the database, and connects.
    fn new(db: &mut Database, user: &str) -> Self {
        let name = db.name.clone();
        db.run(&format!("ALTER DATABASE {name} SET pricing.log_statements = on"));
        let (sender, notices) = channel();
        let mut config = Server::shared().config(&name, user);
        config.notice_callback(move |notice| {
            let detail = notice.detail().unwrap_or_default().to_owned();
            sender.send(Notice { message: notice.message().to_owned(), detail }).unwrap();
        });
        Self { session: Session::open(&config), notices }
    }

    fn notices_of(&mut self, sql: &str) -> Vec<Notice> {
        self.session.run(sql);
        self.notices.try_iter().collect()
    }

    /// The labels that pricing a query logs.
    fn labels_of(&mut self, query: &str) -> BTreeSet<String> {
        let label = |notice: Notice| notice.message.split(": ").nth(1).unwrap().to_owned();
        self.notices_of(&price_of(query)).into_iter().map(label).collect()
    }

    fn plan_of(&mut self, query: &str) -> String {
        let notices = self.notices_of(&price_of(query));
        notices.into_iter().find(|notice| notice.message == "pg_pricing: plan").unwrap().detail
    }
}

fn server_log() -> String {
    let bytes = std::fs::read(format!("{}/log", Server::shared().directory)).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

#[test]
fn a_superuser_gets_each_statement_with_its_rows_and_time() {
    let mut db = company(50);
    db.run("SELECT pricing.deposit('postgres', 100)");
    let mut superuser = Listener::new(&mut db, "postgres");
    let notices = superuser.notices_of("SELECT pricing.buy('SELECT salary FROM staff')");
    let delivery = notices.iter().find(|notice| notice.message.contains(": 8 rows in "));
    let Notice { message, detail } = delivery.unwrap_or_else(|| panic!("{notices:#?}"));
    let time = message
        .strip_prefix("pg_pricing: other: 8 rows in ")
        .and_then(|rest| rest.strip_suffix(" ms"));
    assert!(time.is_some_and(|time| time.parse::<f64>().is_ok()), "{message}");
    assert!(detail.starts_with("SELECT ") && detail.contains("public.staff"), "{detail}");

    superuser.session.run("SET pricing.log_statements = off");
    assert!(superuser.notices_of(&price_of("SELECT salary FROM staff")).is_empty());
}

#[test]
fn for_other_roles_statements_go_to_the_log_of_the_server() {
    let mut db = company(50);
    let (buyer, reader) = (db.role("buyer"), db.role("reader"));
    db.run(&format!(
        "SELECT pricing.allow('d', '{buyer}'); GRANT SELECT ON staff TO {reader};
         CREATE FUNCTION as_superuser(query text) RETURNS numeric SECURITY DEFINER
             LANGUAGE sql AS 'SELECT pricing.price_query(query)'"
    ));
    // The seller is a superuser, so that is who the statements run as.
    for role in [buyer, reader] {
        let mut listener = Listener::new(&mut db, &role);
        listener.session.run("SET client_min_messages = debug5");
        for function in ["pricing.price_query", "as_superuser"] {
            let mark = unique_name("mark");
            let call = format!("SELECT {function}('SELECT id FROM staff WHERE name = ''{mark}''')");
            let notices = listener.notices_of(&call);
            assert!(
                !notices.iter().any(|notice| notice.message.starts_with("pg_pricing")),
                "{notices:#?}"
            );
            let is_logged = |line: &str| line.contains("DETAIL:  SELECT") && line.contains(&mark);
            assert!(server_log().lines().any(is_logged), "{call}");
        }
        listener.session.fails("42501", "SET pricing.log_statements = off");
    }
}

#[test]
fn each_rule_has_its_label() {
    let mut db = company(300);
    let mut superuser = Listener::new(&mut db, "postgres");
    for (label, query) in [
        ("leaf", "SELECT name FROM staff"),
        ("each row", "SELECT generate_series(1, floor) FROM team"),
        ("union", "SELECT name FROM staff UNION ALL SELECT name FROM team"),
        ("join", "SELECT s.name, floor FROM staff s JOIN team t ON t.id = s.team"),
        ("subquery", "SELECT name FROM team t WHERE EXISTS (SELECT FROM staff WHERE team = t.id)"),
        ("outer join", "SELECT s.name, floor FROM staff s LEFT JOIN team t ON t.id = s.team"),
        ("aggregate", "SELECT DISTINCT salary FROM staff"),
        ("old state", "SELECT team FROM staff GROUP BY 1 HAVING sum(salary) > 50"),
        ("moments", "SELECT sum(salary) FROM staff"),
        ("extremes", "SELECT max(salary) FROM staff"),
        ("order statistics", "SELECT mode() WITHIN GROUP (ORDER BY salary) FROM staff"),
        ("recompute", "SELECT bit_or(salary) FROM staff"),
        ("window", "SELECT rank() OVER (ORDER BY salary) FROM staff"),
        ("top", "SELECT DISTINCT ON (team) name FROM staff ORDER BY team, salary"),
        ("verdict", "SELECT name FROM staff ORDER BY salary LIMIT 2"),
        ("failure check", "SELECT 100 / (salary + 1) FROM staff"),
        (
            "recursion",
            "WITH RECURSIVE r AS (SELECT 1 AS id UNION SELECT s.id FROM r, staff s
             WHERE boss = r.id) TABLE r",
        ),
        (
            "general path",
            "SELECT percentile_disc(1.0 / (SELECT max(floor) FROM team)) WITHIN GROUP (ORDER BY salary) FROM staff",
        ),
    ] {
        let labels = superuser.labels_of(query);
        assert!(labels.contains(label), "{query}: no {label} in {labels:?}");
    }
}

#[test]
fn forced_shortcuts_really_run() {
    let mut db = company(300);
    let mut superuser = Listener::new(&mut db, "postgres");
    let star = "FROM staff s JOIN team t ON t.id = s.team";
    // With whether so little data needs the setting.
    for (label, needs_force, query) in [
        ("leaders", false, "SELECT floor FROM team".to_owned()),
        ("totals", false, "SELECT sum(salary) FROM staff".to_owned()),
        ("simpler", false, "SELECT name, rank() OVER (ORDER BY salary) FROM staff".to_owned()),
        ("collections", false, "SELECT array_agg(name ORDER BY id) FROM staff".to_owned()),
        (
            "thresholds",
            false,
            "SELECT id FROM staff WHERE salary > (SELECT sum(floor) FROM team)".to_owned(),
        ),
        ("small tables", true, format!("SELECT s.name, floor {star}")),
        ("ranges", true, format!("SELECT s.id, floor {star}")),
        ("slices", true, "SELECT id, rank() OVER (ORDER BY salary) FROM staff".to_owned()),
        ("partial sums", true, format!("SELECT t.name, sum(salary) {star} GROUP BY 1")),
        ("one pass", true, format!("SELECT s.name {star} WHERE floor = 1")),
        (
            "each value once",
            true,
            "SELECT (SELECT name FROM team WHERE id = team) FROM staff".to_owned(),
        ),
        (
            "each value once",
            false,
            "WITH pay AS (SELECT team, boss, sum(salary) FROM staff GROUP BY 1, 2)
             SELECT name FROM pay a, team WHERE id = team AND sum > (SELECT sum(sum) FROM pay WHERE boss = a.boss)"
                .to_owned(),
        ),
    ] {
        for is_forced in [false, true] {
            superuser.session.run(&format!("SET pricing.force_shortcuts = {is_forced}"));
            let labels = superuser.labels_of(&query);
            assert_eq!(
                labels.contains(label),
                is_forced || !needs_force,
                "{query}: {label} in {labels:?}"
            );
        }
    }
}

#[test]
fn plans_are_printed_as_trees() {
    let mut db = company(20);
    let mut superuser = Listener::new(&mut db, "postgres");
    assert_eq!(
        superuser.plan_of("SELECT team, count(*) FROM staff WHERE salary > 10 GROUP BY team"),
        "\
Select #1 = #2, #3 = #4
  Aggregate by #2: #4 = count(*)
    Select #2 = #5 where #6 > (10)
      Scan public.staff: #5 = team, #6 = salary"
    );
    assert_eq!(
        superuser.plan_of(
            "SELECT s.name FROM staff s LEFT JOIN team t ON t.id = s.team
             ORDER BY floor DESC LIMIT 2"
        ),
        "\
Top 2 order #1 desc nulls first, #2
  Select #2 = #3, #1 = #4
    Left join on #5 = #6
      Scan public.staff: #3 = name, #6 = team
      Scan public.team: #5 = id, #4 = floor"
    );
    assert_eq!(
        superuser
            .plan_of("SELECT name FROM team t WHERE EXISTS (SELECT FROM staff WHERE team = t.id)"),
        "\
Select #1 = #2 where exists subquery 1
  Scan public.team: #3 = id, #2 = name
  subquery 1: Select where #4 = #3
    Scan public.staff: #4 = team"
    );
}

#[test]
fn a_literal_in_a_plan_is_printed_as_it_is() {
    let mut db = company(20);
    let plan =
        Listener::new(&mut db, "postgres").plan_of("SELECT id FROM team WHERE name = 'a (#1)'");
    assert!(plan.contains("'a (#1)'"), "{plan}");
}
