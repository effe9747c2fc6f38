//! Creating, changing and dropping datasets, and the parts of a price.

use pg_test::database::price_of;

use crate::company;

#[test]
fn bad_arguments_change_nothing() {
    let mut db = company(10);
    db.run("CREATE TABLE t (a int); INSERT INTO t VALUES (1), (2); CREATE VIEW v AS TABLE t; CREATE TEMP TABLE scratch (a int)");
    let before = db.lines("TABLE pricing.datasets");
    for call in [
        "create_dataset(NULL, '{t}')",
        "create_dataset(' ', '{t}')",
        "create_dataset(repeat('x', 10000), '{t}')",
        "create_dataset('d', '{t}')",
        "create_dataset('e', NULL)",
        "create_dataset('e', '{}')",
        "create_dataset('e', '{t,NULL}')",
        "create_dataset('e', '{t,staff}')",
        "create_dataset('e', '{v}')",
        "create_dataset('e', '{scratch}')",
        "create_dataset('e', '{pg_class}')",
        "create_dataset('e', '{pricing.neighbor}')",
        "create_dataset('e', '{4000000000}')",
        "create_dataset('e', '{t}', -1)",
        "create_dataset('e', '{t}', 'NaN')",
        "create_dataset('e', '{t}', 'Infinity')",
        "create_dataset('e', '{t}', 1e100)",
        "create_dataset('e', '{t}', 0.0000001)",
        "drop_dataset('e')",
        "drop_dataset(NULL)",
        "alter_dataset('d', min_price => -1)",
        "alter_dataset('d', quotes => 'vague')",
        "use_support_pricing('d', NULL)",
        "use_support_pricing('d', 1, formula => 'x')",
        "use_support_pricing('d', 1, sampling => NULL)",
        "use_support_pricing('d', 1, support_size => 0)",
        "use_support_pricing('d', 1, swap_ratio => 1.5)",
        "use_support_pricing('d', 1, swap_ratio => 'NaN')",
        "neighbors('e')",
        "price_query(NULL)",
        "price_bundle(NULL)",
        "price_bundle('{NULL}')",
        "explain_price(NULL)",
        "conflicts(NULL)",
        "use_support_pricing('d', 1, reset_history => NULL)",
        "refresh_dataset(NULL)",
        "drift('e')",
        "allow('d', NULL)",
        "allow('d', '-')",
        "disallow('e', 'postgres')",
        "allow_function('d', '4000000000')",
        "set_domain(NULL, 'a', '{1}')",
        "set_domain('4000000000', 'a', '{1}')",
        "set_domain('team', NULL, '{1}')",
        "set_price_point('d', NULL, 1)",
        "set_price_point('d', 'TABLE team', -1)",
        "set_price_points('d', '{TABLE team}', '{1,2}')",
        "drop_price_point('d', NULL)",
        "quote(NULL)",
        "buy(NULL)",
        "buy('TABLE team', -1)",
        "buy('TABLE team', 'NaN')",
        "answer_json(NULL)",
        "answer_json(-1)",
        "discard_answer(99)",
        "deposit(NULL, 1)",
        "deposit('postgres', -1)",
        "deposit('postgres', 'NaN')",
        "deposit('postgres', 0.0000001)",
        "withdraw('postgres', NULL)",
        "set_credit_limit('postgres', 1e15)",
    ] {
        db.fails("22023", &format!("SELECT pricing.{call}"));
    }
    db.fails("54000", "SELECT pricing.use_support_pricing('d', 1, support_size => 2000000000)");
    assert_eq!(db.lines("TABLE pricing.datasets"), before);
}

#[test]
fn a_dataset_has_no_price_until_it_is_given_one_and_none_once_dropped() {
    let mut db = company(10);
    let name = "'it''s \"mine\"; DROP TABLE t'";
    db.run(&format!("CREATE TABLE t (a int); INSERT INTO t VALUES (1), (2); SELECT pricing.create_dataset({name}, '{{t,t}}')"));
    db.fails("55000", &price_of("TABLE t"));
    db.run(&format!("SELECT pricing.use_support_pricing({name}, 12.5)"));
    assert_eq!(db.price("TABLE t"), 12.5);
    db.run(&format!("SELECT pricing.drop_dataset({name})"));
    db.fails("42501", &price_of("TABLE t"));
    assert!(db.holds("NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = 't'::regclass)"));
    assert_eq!(
        db.value(
            "SELECT count(*) FROM pg_inherits WHERE inhparent = 'pricing.support_row'::regclass"
        ),
        "2"
    );
    db.run("SELECT pricing.create_dataset('again', '{t}', 3)");
    assert_eq!(db.price("TABLE t"), 3.0);
}

#[test]
fn min_price_is_one_neighbor_until_it_is_set() {
    let mut db = company(10);
    db.run(
        "SELECT pricing.drop_dataset('d'); SELECT pricing.create_dataset('d', '{team,staff}');
            SELECT pricing.use_support_pricing('d', 100, support_size => 300)",
    );
    assert_eq!(db.value(&price_of("SELECT count(*) FROM staff")), "0.333334");
    assert_eq!(db.value("SELECT min_price FROM pricing.datasets"), "0.333334");
    db.run("SELECT pricing.alter_dataset('d', min_price => 60); SELECT pricing.alter_dataset('d')");
    assert_eq!(
        [db.price("TABLE staff"), db.bundle_price(&["TABLE staff", "TABLE team"])],
        [60.0, 100.0]
    );
    assert_eq!(
        db.lines("SELECT relation, sum(amount), method FROM pricing.explain_price('TABLE staff') GROUP BY 1, 3 ORDER BY 1"),
        ["team|0.000000|unaffected", "staff|50.000000|batched", "|10.000000|unaffected"]
    );
}

#[test]
fn a_price_is_the_weight_of_its_conflicts_and_the_sum_of_its_parts() {
    let mut db = company(301);
    let query = "'SELECT t.name, sum(salary) FROM staff JOIN team t ON team = t.id GROUP BY 1'";
    assert!(db.holds(&format!(
        "pricing.price_query({query}) = ALL (
             SELECT sum(amount) FROM pricing.explain_price({query}) UNION ALL
             SELECT ceil(sum(weight) * 1e6) / 1e6 FROM pricing.neighbors('d') WHERE id IN (SELECT pricing.conflicts({query})))"
    )));
}

#[test]
fn a_query_over_two_datasets_pays_both() {
    let mut db = company(100);
    db.run("CREATE TABLE site (floor int PRIMARY KEY, name text); INSERT INTO site VALUES (1, 'ground'), (2, 'top')");
    db.sell("e", "site", 10);
    let query = "SELECT * FROM team FULL JOIN site USING (floor)";
    assert_eq!(db.price(query), 150.0);
    db.fails("22023", &format!("SELECT pricing.conflicts('{query}')"));
    assert_eq!(db.value(&format!("SELECT count(*) FROM pricing.conflicts('{query}', 'e')")), "10");
}

#[test]
fn a_dataset_has_one_seller_who_owns_its_tables() {
    let mut db = company(10);
    let (seller, heir) = (db.role("seller"), db.role("heir"));
    let mut as_seller = db.connect(&seller);
    as_seller.run(
        "CREATE TABLE mine (id int PRIMARY KEY, a int); INSERT INTO mine VALUES (1, 1), (2, 2)",
    );
    db.fails(
        "22023",
        "CREATE TABLE other (a int); SELECT pricing.create_dataset('mixed', '{mine,other}')",
    );
    as_seller.sell("m", "mine", 20);
    assert_eq!((as_seller.price("TABLE mine"), db.price("TABLE mine")), (100.0, 100.0));
    as_seller.fails("42501", &price_of("TABLE staff"));
    db.run(&format!("REASSIGN OWNED BY {seller} TO {heir}; ALTER TABLE team OWNER TO {heir}"));
    as_seller.fails("42501", "SELECT pricing.drop_dataset('m')");
    assert_eq!(db.connect(&heir).price("TABLE mine"), 100.0);
    db.fails("55000", &price_of("TABLE team"));
}
