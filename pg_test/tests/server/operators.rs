//! Each construct of SQL against the oracle, on the batched path.

use pg_test::oracle::{self, Case};

use crate::company;

#[track_caller]
fn check(queries: &[&str]) {
    oracle::check_each(&mut company(300), "d", &oracle::cases(queries));
}

#[test]
fn select_project_join() {
    check(&[
        "TABLE staff",
        "SELECT salary FROM staff",
        "SELECT salary / 25, hired > '2021-01-01' FROM staff WHERE bonus IS NOT NULL",
        "SELECT s.name, t.name FROM staff s JOIN team t ON s.team = t.id",
        "SELECT * FROM staff JOIN team USING (id)",
        "SELECT id, j FROM (staff FULL JOIN team USING (id)) AS j",
        "SELECT a.name, b.name FROM staff a, staff b WHERE a.salary = b.salary AND a.id < b.id",
        "SELECT a.name FROM staff a, staff b, staff c WHERE a.boss = b.id AND b.boss = c.id AND c.salary > a.salary",
        "SELECT count(*) FROM team a, team b, team c, team d, team e, team f
         WHERE a.floor = b.floor AND b.floor = c.floor AND c.name <= d.name AND d.floor = e.floor AND e.budget = f.budget",
        "SELECT s.id FROM staff s, team t WHERE (s.team = t.id AND t.name = 'red') OR (s.team = t.id AND s.salary < 25)",
        "SELECT to_jsonb(t), row_to_json(s) FROM team t LEFT JOIN (SELECT team, name AS who FROM staff) s ON s.team = t.id",
        "SELECT CASE salary WHEN 30 THEN name ELSE 'it''s $1' END COLLATE \"C\" FROM staff",
        "SELECT v.label, s.name FROM staff s JOIN (VALUES (20, 'low'), (50, 'high')) v (salary, label) USING (salary)",
    ]);
}

#[test]
fn aggregates() {
    check(&[
        "SELECT sum(salary) FROM staff",
        "SELECT avg(salary) * 10, sum(bonus) / 3 FROM staff WHERE team = 1",
        "SELECT count(*), sum(bonus), min(name) FROM staff WHERE salary = 50 AND team = 2",
        "SELECT team, count(bonus), sum(bonus), avg(bonus), min(hired), max(salary) FROM staff GROUP BY team",
        "SELECT sum(salary) FROM staff GROUP BY team",
        "SELECT team FROM staff GROUP BY team HAVING sum(salary) > 75 AND min(salary) < 30",
        "SELECT 1 FROM staff HAVING max(salary) = 50",
        "SELECT (salary + 5) / 20 * 2, max(salary) FROM staff GROUP BY (salary + 5) / 20",
        "SELECT salary, min(salary) FROM staff GROUP BY salary",
        "SELECT t.*, count(s.id) FROM team t LEFT JOIN staff s ON s.team = t.id GROUP BY t.id",
        "SELECT sum(budget)::text, avg(budget)::text FROM team",
        "SELECT budget, count(*), max(budget) FROM team GROUP BY 1",
        "SELECT count(DISTINCT name), sum(DISTINCT salary), avg(DISTINCT bonus), max(hired), count(*) FROM staff GROUP BY team",
        "SELECT count(*) FILTER (WHERE bonus > 0), sum(100 / salary) FILTER (WHERE salary <> 0) FROM staff",
        "SELECT team, bool_and(bonus > 0), bool_or(salary > 35), bit_or(salary) FROM staff GROUP BY 1",
        "SELECT team, var_samp(salary), var_pop(bonus), stddev(salary), stddev_pop(bonus) FROM staff GROUP BY 1",
        "SELECT round(corr(salary, bonus)::numeric, 9), round(regr_slope(salary, bonus)::numeric, 9) FROM staff",
        "SELECT avg(hired - timestamp '2019-01-01'), sum(age(hired, date '2018-02-03')), sum(salary::money) FROM staff",
        "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY salary), mode() WITHIN GROUP (ORDER BY name) FROM staff",
        "SELECT rank(25) WITHIN GROUP (ORDER BY salary), array_agg(DISTINCT name) FROM staff WHERE team = 3",
        "SELECT team, string_agg(name, ',' ORDER BY hired, name), jsonb_object_agg(id, salary) FROM staff GROUP BY 1",
        "SELECT max(total), avg(total) FROM (SELECT sum(salary) AS total FROM staff GROUP BY team) s",
        "SELECT team, name, sum(salary), GROUPING(team, name) FROM staff GROUP BY GROUPING SETS ((team), (name), (team, name), ())",
        "SELECT floor, count(*) FROM team GROUP BY ROLLUP (floor)",
    ]);
}

/// The formulas stand in for PostgreSQL's own functions, so they must give its results.
#[test]
fn restated_aggregates_have_postgresqls_values() {
    let exact = [
        "avg(salary)",
        "avg(bonus)",
        "var_samp(salary)",
        "var_pop(bonus)",
        "stddev_samp(salary * 12345)",
        "stddev_pop(bonus)",
    ];
    let pairs = [
        "corr",
        "covar_pop",
        "covar_samp",
        "regr_avgx",
        "regr_avgy",
        "regr_count",
        "regr_intercept",
        "regr_r2",
        "regr_slope",
        "regr_sxx",
        "regr_sxy",
        "regr_syy",
    ];
    let rounded = pairs.map(|name| format!("round({name}(salary, bonus)::numeric, 6)"));
    let mut db = company(100);
    let mut pinned_to_its_value = |call: &str| {
        let value = db.value(&format!("SELECT {call} FROM staff"));
        format!("SELECT name FROM team WHERE (SELECT {call}::text FROM staff) = '{value}'")
    };
    let intervals = [
        "avg(age(hired, date '2018-02-03') + interval '1.5 s')",
        "sum(timestamp '2021-01-01 10:00' - hired)",
    ];
    let calls = exact.into_iter().chain(intervals).chain(rounded.iter().map(String::as_str));
    let queries: Vec<String> = calls.map(&mut pinned_to_its_value).collect();
    oracle::check_each(&mut db, "d", &oracle::cases(&queries));
}

#[test]
fn distinct_and_set_operations() {
    check(&[
        "SELECT DISTINCT salary FROM staff",
        "SELECT DISTINCT team, bonus FROM staff",
        "SELECT DISTINCT budget FROM team",
        "SELECT salary FROM staff UNION ALL SELECT budget FROM team",
        "SELECT name FROM staff UNION SELECT name FROM team UNION SELECT 'bob'",
        "SELECT team FROM staff INTERSECT SELECT floor FROM team",
        "SELECT team FROM staff INTERSECT ALL SELECT floor FROM team",
        "SELECT id FROM team EXCEPT SELECT team FROM staff",
        "SELECT team FROM staff EXCEPT ALL SELECT floor FROM team ORDER BY 1 DESC LIMIT 2",
    ]);
}

#[test]
fn outer_joins() {
    check(&[
        "SELECT t.name, s.name FROM team t LEFT JOIN staff s ON s.team = t.id AND s.salary > 25",
        "SELECT t.name FROM staff s RIGHT JOIN team t ON s.team = t.id WHERE s.id IS NULL",
        "SELECT t.name, s.name FROM team t FULL JOIN staff s ON s.team = t.floor",
        "SELECT a.name, b.name FROM staff a LEFT JOIN staff b ON a.boss = b.id AND a.salary < b.salary",
        "SELECT t.id, x.one FROM team t LEFT JOIN (SELECT team, 1 AS one FROM staff WHERE salary > 35) x ON x.team = t.id",
    ]);
}

#[test]
fn subqueries() {
    check(&[
        "SELECT name FROM team t WHERE NOT EXISTS (SELECT FROM staff WHERE team = t.id AND salary > 25)",
        "SELECT id FROM team WHERE id NOT IN (SELECT team FROM staff WHERE salary > 40)",
        "SELECT id, floor IN (SELECT team FROM staff WHERE salary > 35) FROM team",
        "SELECT id FROM staff WHERE (team, salary) NOT IN (SELECT floor, id * 10 FROM team)",
        "SELECT id FROM staff WHERE salary >= ALL (SELECT salary FROM staff WHERE team = 2)",
        "SELECT id, bonus < ANY (SELECT budget - 9 FROM team) FROM staff",
        "SELECT id FROM staff WHERE salary > (SELECT avg(salary) FROM staff)",
        "SELECT id FROM staff WHERE 2 * (SELECT min(budget) FROM team WHERE floor = 2) + 25 >= salary::numeric",
        "SELECT id FROM staff s WHERE salary = (SELECT max(salary) FROM staff WHERE team = s.team)",
        "SELECT id, (SELECT name FROM staff b WHERE b.id = s.boss) FROM staff s",
        "SELECT (SELECT count(*) FROM staff WHERE (salary / 3 || '.0') = t.budget::text) FROM team t",
        "SELECT salary * 100 / (SELECT sum(salary) FROM staff) FROM staff",
        "SELECT id FROM staff WHERE (team, salary) < (SELECT min(floor) + 1, 25 FROM team)",
        "SELECT id, ARRAY(SELECT name FROM staff WHERE team = t.id ORDER BY salary, id) FROM team t",
        "SELECT id FROM team WHERE floor = ANY ((SELECT array_agg(team ORDER BY team) FROM staff WHERE salary > 35)::int[])",
        "SELECT team, (SELECT max(s.salary) + count(*) FROM team WHERE floor = s.team) FROM staff s GROUP BY team",
        "SELECT id FROM team t WHERE EXISTS (SELECT FROM staff s WHERE s.team = t.id
             AND NOT EXISTS (SELECT FROM staff b WHERE b.boss = s.id AND b.team <> t.floor))",
        "WITH pay AS (SELECT team, sum(salary) AS total FROM staff GROUP BY 1) SELECT team FROM pay WHERE total = (SELECT max(total) FROM pay)",
        "WITH paid AS MATERIALIZED (SELECT salary FROM staff WHERE salary <> 0) SELECT * FROM paid WHERE 100 / salary > 3",
    ]);
}

#[test]
fn order_and_limit() {
    check(&[
        "SELECT name FROM staff ORDER BY salary",
        "SELECT team FROM staff ORDER BY hired DESC, id",
        "SELECT name FROM staff ORDER BY salary DESC LIMIT 3",
        "SELECT name FROM staff ORDER BY bonus NULLS FIRST LIMIT 2 OFFSET 3",
        "SELECT name FROM staff ORDER BY salary OFFSET 6",
        "SELECT name, salary FROM staff LIMIT 2",
        "SELECT team FROM staff GROUP BY team ORDER BY sum(salary) DESC LIMIT 1",
        "SELECT sum(salary) FROM (SELECT salary FROM staff ORDER BY hired, id LIMIT 3) s",
        "SELECT sum(salary) FROM (SELECT salary FROM staff ORDER BY hired, id OFFSET 5) s",
        "SELECT sum(id) FROM (SELECT id FROM staff ORDER BY salary DESC FETCH FIRST 3 ROWS WITH TIES) s",
        "SELECT name FROM staff ORDER BY salary, id LIMIT (SELECT count(floor) FROM team)",
        "SELECT DISTINCT ON (team) team, name FROM staff ORDER BY team, salary DESC",
        "SELECT t.id, s.name FROM team t, LATERAL (SELECT name FROM staff WHERE team = t.id ORDER BY salary, id LIMIT t.floor) s",
    ]);
}

#[test]
fn windows() {
    check(&[
        "SELECT id, rank() OVER (ORDER BY salary) FROM staff",
        "SELECT id, sum(salary) OVER (PARTITION BY team), avg(bonus) OVER () FROM staff",
        "SELECT id, salary, count(*) OVER (PARTITION BY team, name) FROM staff",
        "SELECT lag(name, 2, '-') OVER w, ntile(3) OVER w FROM staff WINDOW w AS (ORDER BY hired, id)",
        "SELECT id, sum(salary) OVER (ORDER BY hired RANGE BETWEEN '1 year' PRECEDING AND CURRENT ROW) FROM staff",
        "SELECT id, max(bonus) OVER (ORDER BY salary GROUPS BETWEEN 1 PRECEDING AND 1 FOLLOWING) FROM staff",
        "SELECT id, count(*) OVER (ORDER BY salary RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW EXCLUDE TIES) FROM staff",
        "SELECT team, sum(sum(salary)) OVER (ORDER BY team), percent_rank() OVER (ORDER BY count(*)) FROM staff GROUP BY team",
        "SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY team ORDER BY salary, id) AS n FROM staff) s WHERE n <= 2",
        "SELECT id FROM (SELECT id, dense_rank() OVER (ORDER BY salary DESC) AS n FROM staff) s WHERE n = 3",
    ]);
}

#[test]
fn lateral_and_set_returning_functions() {
    check(&[
        "SELECT t.id, s.* FROM team t LEFT JOIN LATERAL (SELECT name FROM staff WHERE team = t.id ORDER BY hired, id LIMIT 1) s ON true",
        "SELECT t.id, s.* FROM team t, LATERAL (SELECT sum(salary) FROM staff WHERE team = t.floor) s",
        "SELECT generate_series(1, salary / 20), unnest(string_to_array(name, 'n')) FROM staff",
        "SELECT letter, count(*) FROM staff, regexp_split_to_table(name, '') WITH ORDINALITY AS l (letter, n) WHERE n < 3 GROUP BY 1",
        "SELECT * FROM generate_series(1, (SELECT max(floor) FROM team))",
        "SELECT r.* FROM team, jsonb_to_record(to_jsonb(team)) AS r (name text, floor int)",
        "SELECT key, value::text FROM staff s, json_each(to_json(s)) WHERE s.id = 1",
        "SELECT generate_series(1, floor) AS n, count(*) FROM team GROUP BY 1",
    ]);
}

#[test]
fn a_recursion_is_batched_unless_it_reads_an_outer_row() {
    let chain = "WITH RECURSIVE chain AS (SELECT id, team FROM staff WHERE id = 4
                     UNION SELECT boss.id, boss.team FROM chain JOIN staff s USING (id) JOIN staff boss ON boss.id = s.boss)
                 SELECT team.name FROM chain JOIN team ON team.id = chain.team ORDER BY chain.id";
    let cycle = "WITH RECURSIVE up (id, boss) AS (SELECT id, boss FROM staff WHERE id = 6
                     UNION ALL SELECT s.id, s.boss FROM up JOIN staff s ON s.id = up.boss)
                 CYCLE id SET looped USING path SELECT id, looped, path::text FROM up";
    let mut db = company(300);
    let down = "WITH RECURSIVE down AS (SELECT id FROM staff WHERE boss IS NULL
                    UNION ALL SELECT s.id FROM down JOIN staff s ON s.boss = down.id) TABLE down";
    oracle::check_each(&mut db, "d", &oracle::cases(&[chain, cycle, down]));

    let each = "SELECT name, (WITH RECURSIVE up (id) AS (SELECT t.id UNION SELECT boss FROM up JOIN staff USING (id))
                              SELECT count(*) FROM up) FROM team t";
    assert_eq!(oracle::check(&mut db, "d", &[Case::new(each)]).with_conflicts, 1);
    let methods = db.lines(&format!(
        "SELECT DISTINCT relation, method FROM pricing.explain_price($${each}$$) ORDER BY 1"
    ));
    assert_eq!(methods, ["team|batched", "staff|per_neighbor"]);

    let counter = "WITH RECURSIVE n (i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 3) SELECT name FROM team JOIN n ON i = floor";
    oracle::check_each(&mut db, "d", &[Case::new(counter)]);
}

#[test]
fn a_neighbor_on_which_a_recursion_never_ends_disagrees() {
    let up = "WITH RECURSIVE up (id) AS (VALUES (4) UNION ALL SELECT boss FROM up JOIN staff USING (id)) SELECT max(id) > 0 FROM up";
    let long = "WITH RECURSIVE r (n) AS (SELECT 1 FROM team WHERE id = 1 UNION ALL SELECT n + 1 FROM r, team WHERE id = 1 AND n < 3000 * floor) SELECT min(n) FROM r";
    let coverage = oracle::check(&mut company(100), "d", &oracle::cases(&[up, long]));
    assert_eq!(coverage.without_conflicts, [long]);
}

#[test]
fn small_batches_give_the_same_conflicts() {
    let mut db = company(300);
    let queries = [
        "SELECT a.name, b.salary FROM staff a, staff b ORDER BY a.hired",
        "SELECT id, rank() OVER (ORDER BY salary) FROM staff",
    ];
    db.run("SELECT pricing.price_query('SELECT 1'); SET pricing.max_delta_rows = 100");
    oracle::check_each(&mut db, "d", &oracle::cases(&queries));
}
