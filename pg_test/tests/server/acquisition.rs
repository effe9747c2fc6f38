//! The join graph and recommendations, as sellers and buyers meet them.

use pg_test::database::literal;
use pg_test::{Database, Session};

use crate::BOOKS_BALANCE;

const ADAM: &str = "'{*.disease}', source => '{age}', own_tables => '{ds}'";
const PAPER: &str = "objective => 'correlation'";

/// Example 1.1, on sale as `d` under tuple pricing, and Adam's session.
fn example() -> (Database, Session) {
    let mut db = Database::new(
        "CREATE TABLE d1 (zipcode, state) AS VALUES ('07003', 'NJ'), ('07304', 'NJ'), ('10001', 'NY'), ('10001', 'NJ');
         CREATE TABLE d2 (state, disease, cases) AS VALUES ('MA', 'Flu', 300), ('NJ', 'Flu', 400), ('Florida', 'Lyme disease', 130),
             ('California', 'Lyme disease', 40), ('NJ', 'Lyme disease', 200);
         CREATE TABLE d3 (gender, race, disease, cases) AS VALUES ('M', 'White', 'Flu', 200), ('F', 'Asian', 'AIDS', 30),
             ('M', 'White', 'Diabetes', 4000), ('M', 'Hispanic', 'Flu', 140);
         CREATE TABLE d4 (age, gender, race, population) AS VALUES ('35-40', 'M', 'White', 400000), ('20-25', 'F', 'Asian', 100000),
             ('20-25', 'M', 'White', 300000), ('40-45', 'M', 'Hispanic', 50000);
         CREATE TABLE d5 (age, address, insurance, disease) AS VALUES ('35-40', '10 North St.', 'UnitedHealthCare', 'Flu'),
             ('20-25', '5 Main St.', 'MedLife', 'HIV'), ('35-40', '25 South St.', 'UnitedHealthCare', 'Flu');
         SELECT pricing.create_dataset('d', '{d1,d2,d3,d4,d5}');
         SELECT pricing.set_row_key(attrelid, array_agg(attname)) FROM pg_attribute
         WHERE attrelid = ANY ('{d1,d2,d3,d4,d5}'::regclass[]) AND attnum > 0 GROUP BY attrelid;
         SELECT pricing.set_row_price('d5', '10'); SELECT pricing.use_tuple_pricing('d'); SELECT pricing.build_join_graph('d')",
    );
    let mut adam = db.buyer("d", 100.0);
    adam.run(
        "CREATE TABLE ds (age, zipcode, population) AS VALUES ('35-40', '10003', 7000), ('20-25', '01002', 3500),
             ('55-60', '07003', 1200), ('35-40', '07003', 5800), ('35-40', '07304', 2000)",
    );
    (db, adam)
}

/// Buys the best option of a request, and makes its join the table `joined`.
/// Returns what that cost.
fn acquire(buyer: &mut Session, request: &str) -> f64 {
    let before = buyer.balance();
    buyer.run(&format!(
        "DROP TABLE IF EXISTS best, joined; CREATE TABLE best AS SELECT * FROM {request} WHERE rank = 1"
    ));
    let count = buyer.number("SELECT cardinality(queries) FROM best") as usize;
    let buy = |i| buyer.value(&format!("SELECT pricing.buy(queries[{i}], prices[{i}]) FROM best"));
    let purchases = (1..=count).map(buy).collect::<Vec<_>>().join(",");
    let join = buyer.value("SELECT join_query FROM best");
    buyer.run(&format!(
        "PREPARE bought AS {join}; CREATE TABLE joined AS EXECUTE bought (ARRAY[{purchases}]); DEALLOCATE bought"
    ));
    before - buyer.balance()
}

#[track_caller]
fn assert_as_claimed(buyer: &mut Session, attributes: &str) {
    assert!(buyer.holds(&format!(
        "is_exact AND abs(correlation - (SELECT pricing.correlation({attributes}) FROM joined)) < 1e-9
         AND quality = pricing.data_quality('TABLE joined') AND join_rows = (SELECT count(*) FROM joined) FROM best"
    )));
}

#[test]
fn example_1_1_under_the_papers_objective() {
    let (mut db, mut adam) = example();
    let by = |keys: &str| {
        format!(
            "(SELECT pricing.correlation(age, disease) FROM ds JOIN d4 USING (age) JOIN d3 USING ({keys}))"
        )
    };
    let best = db.value(&format!(
        "SELECT round(greatest({}, {}, {})::numeric, 3)",
        by("gender"),
        by("race"),
        by("gender, race")
    ));
    let options = |adam: &mut Session, rest: &str| {
        adam.lines(&format!("SELECT tables, price::int, round(correlation::numeric, 3) FROM pricing.recommend({ADAM}, {PAPER}, max_tables => 3, {rest})"))
    };
    // Option 4; then the better of options 2 and 3, and last option 1.
    assert_eq!(options(&mut adam, "budget => 30, top => 1"), ["{public.ds,public.d5}|30|0.592"]);
    let cheap = options(&mut adam, "budget => 10, top => 9");
    assert_eq!(cheap[0], format!("{{public.ds,public.d4,public.d3}}|8|{best}"));
    assert_eq!(cheap.last().unwrap(), "{public.ds,public.d1,public.d2}|9|0.000");
    assert_eq!(
        acquire(
            &mut adam,
            &format!("pricing.recommend({ADAM}, {PAPER}, budget => 10, max_tables => 3)")
        ),
        8.0
    );
    assert_as_claimed(&mut adam, "age, disease");
    // What he owns is free, so no money buys the same again.
    assert_eq!(
        options(&mut adam, "budget => 0, top => 1"),
        [format!("{{public.ds,public.d4,public.d3}}|0|{best}")]
    );
    let both = adam.value("SELECT queries FROM pricing.recommend('{d5.age,d5.disease}', 100)");
    assert_eq!(both, r#"{"SELECT age, disease FROM public.d5"}"#);
}

#[test]
fn in_example_1_1_the_meaningless_join_is_the_last_resort() {
    let (mut db, mut adam) = example();
    // Whether it is the dearest or the cheapest.
    for price in ["10", "0.1"] {
        db.run(&format!("SELECT pricing.set_row_price('d5', '{price}')"));
        let options = adam.lines(&format!(
            "SELECT tables, score > 0 FROM pricing.recommend({ADAM}, budget => 100, top => 1000)"
        ));
        assert_eq!(options[0], "{public.ds,public.d4,public.d3}|t");
        assert!(options.contains(&"{public.ds,public.d1,public.d2}|t".into()), "{options:?}");
        assert!(options.contains(&"{public.ds,public.d5}|f".into()), "{options:?}");
    }
    assert_eq!(
        adam.value(&format!("SELECT tables FROM pricing.recommend({ADAM}, budget => 1)")),
        "{public.ds,public.d5}"
    );
    for objective in ["'best'", "NULL"] {
        let call = format!("recommend({ADAM}, budget => 1, objective => {objective})");
        let error = adam.try_rows(&format!("SELECT pricing.{call}")).unwrap_err();
        assert!(error.code().code().starts_with("22") && error.message().contains("objective"));
    }
}

#[test]
fn a_report_that_was_stored_without_scores_still_opens() {
    let (mut db, mut adam) = example();
    let purchase = adam.value(&format!(
        "SELECT pricing.buy_recommendation({ADAM}, {PAPER}, budget => 50, top => 1, max_fee => 0)"
    ));
    let read = format!("SELECT * FROM pricing.recommendations({purchase})");
    let report = adam.value(&read);
    let (rest, score) = report.rsplit_once('|').unwrap();
    assert!(score.starts_with("0.81"), "{report}");
    // A row starts with its number of values, and a short value with two bytes.
    db.run(&format!(
        "UPDATE pricing.stored_answer SET names = names[:12], types = types[:12];
         UPDATE pricing.answer_chunk SET cells = set_byte(substr(cells, 1, length(cells) - 2 - {}), 0, 12)",
        score.len()
    ));
    assert_eq!(adam.value(&read), format!("{rest}|"));
}

#[test]
fn it_says_which_constraint_failed_and_by_how_much() {
    let (_db, mut adam) = example();
    for (state, constraints, message) in [
        ("53400", "budget => 7.5", "its price of 8.000000 is above the budget of 7.500000"),
        ("22023", "budget => 99, max_tables => 1", "no join of at most 1 tables"),
    ] {
        let error = adam.fails(state, &format!("SELECT pricing.recommend({ADAM}, {constraints})"));
        assert!(error.message().contains(message), "{error}");
    }
    let error = adam.fails(
        "22023",
        "SELECT pricing.recommend('{d1.zipcode,d2.cases}', 99, max_informativeness => 0.01)",
    );
    assert!(error.message().contains("is above the max_informativeness of 0.01"), "{error}");
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n % 2 AS a, (n + (n = 7)::int) % 2 AS b FROM generate_series(1, 20) n",
    );
    db.sell("d", "t", 10);
    let error = db.fails(
        "22023",
        "SELECT pricing.build_join_graph('d'); SELECT pricing.recommend('{a,b}', 100, min_quality => 0.99)",
    );
    assert!(
        error.message().contains("its quality of 0.9500 is below the min_quality of 0.99"),
        "{error}"
    );
}

#[test]
fn an_unknown_or_ambiguous_attribute_comes_with_its_candidates() {
    let (mut db, mut adam) = example();
    let mut detail = |target: &str| {
        adam.fails(
            "22023",
            &format!("SELECT pricing.recommend({}, 100, '{{insurance}}')", literal(target)),
        )
        .detail()
        .unwrap_or("")
        .to_owned()
    };
    assert_eq!(
        detail("{disease}"),
        "The candidates are public.d2.disease, public.d3.disease, public.d5.disease."
    );
    assert!(detail("{adress}").starts_with("The candidates are public.d5.address, "));
    for invalid in
        ["{}", "{a.b.c.d}", r#"{""}"#, "{NULL}", "{d5.insurance}", r#"{"x; DROP TABLE d1"}"#]
    {
        detail(invalid);
    }
    db.run(r#"ALTER TABLE d5 RENAME address TO "Order, by.it"; ALTER TABLE d5 RENAME TO "order"; SELECT pricing.build_join_graph('d')"#);
    acquire(&mut adam, r#"pricing.recommend(ARRAY['"order"."Order, by.it"'], 100, '{D4.Gender}')"#);
    assert_as_claimed(&mut adam, r#"gender, "Order, by.it""#);
}

#[test]
fn only_what_is_open_to_the_buyer_is_searched_or_shown() {
    let (mut db, mut adam) = example();
    let (other, stranger) = (db.role("seller"), db.role("stranger"));
    db.run(&format!(
        "CREATE TABLE secret AS SELECT age, 1 AS income FROM d4; ALTER TABLE secret OWNER TO {other}"
    ));
    db.sell("e", "secret", 10);
    let ask = "SELECT count(*) > 0 FROM pricing.recommend('{income}', 1000, '{insurance}')";
    let edges =
        "SELECT count(*) FROM pricing.join_edges WHERE 'secret'::regclass IN (relation, other)";
    db.connect(&other).run("SELECT pricing.build_join_graph('e')");
    assert!(!adam.fails("22023", ask).detail().unwrap().contains("secret"));
    adam.fails("42501", "SELECT pricing.recommend('{income,age}', 1000, datasets => '{e}')");
    assert_eq!(
        [adam.number(edges), db.connect(&other).number(edges), db.number(edges)],
        [0.0, 0.0, 2.0]
    );
    db.connect(&stranger).fails("55000", ask);
    adam.fails("42501", "SELECT pricing.build_join_graph('d')");
    adam.fails(
        "42501",
        "SELECT pricing.recommend('{d1.state,codes}', 1000, own_tables => '{pricing.sample_column}')",
    );
    adam.fails(
        "42501",
        "SELECT pricing.recommend('{d1.state,income}', 1000, own_tables => '{secret}')",
    );

    db.run(&format!("SELECT pricing.allow('e', '{}')", adam.value("SELECT current_user")));
    assert_eq!(adam.value(ask), "t");
    db.run("SELECT pricing.build_join_graph('e', outside_joins => false, max_rate => 0.5)");
    adam.fails("22023", ask);
    adam.fails("22023", "SELECT pricing.recommend('{income}', 1000, '{zipcode}', '{ds}')");
    adam.fails("42501", "SELECT pricing.recommend('{income,secret.age}', 1000, search => 'full')");
    db.run("SELECT pricing.drop_join_graph('e'), pricing.drop_dataset('d')");
    assert!(db.holds("NOT EXISTS (SELECT FROM pricing.sample UNION SELECT FROM pricing.sample_column UNION SELECT FROM pricing.join_edge)"));
}

#[test]
fn a_fee_is_paid_before_anything_shows() {
    let (mut db, mut adam) = example();
    let free = adam.lines(&format!("SELECT * FROM pricing.recommend({ADAM}, budget => 50)"));
    db.run(
        "SELECT pricing.build_join_graph('d', fee => 2.5); SELECT pricing.build_join_graph('d')",
    );
    adam.fails("53400", &format!("SELECT pricing.recommend({ADAM}, budget => 50)"));
    adam.fails(
        "53400",
        &format!("SELECT pricing.buy_recommendation({ADAM}, budget => 50, max_fee => 2)"),
    );
    assert_eq!(
        adam.value("SELECT count(*), count(join_informativeness) FROM pricing.join_edges"),
        "8|0"
    );
    adam.fails(
        "55000",
        &format!(
            "SELECT pricing.recommendations(pricing.buy_recommendation({ADAM}, budget => 50))"
        ),
    );
    let purchase = adam.value(&format!("SELECT pricing.buy_recommendation({ADAM}, budget => 50)"));
    assert_eq!(adam.lines(&format!("SELECT * FROM pricing.recommendations({purchase})")), free);
    assert_eq!(adam.answer(purchase.parse().unwrap()).len(), free.len());
    let refused = adam.value(&format!("SELECT pricing.buy_recommendation({ADAM}, budget => 1)"));
    assert!(
        adam.fails("53400", &format!("SELECT pricing.recommendations({refused})"))
            .detail()
            .unwrap()
            .contains("public.d4")
    );
    assert_eq!((adam.balance(), db.number("SELECT amount FROM pricing.revenue")), (95.0, 5.0));
    let query = adam.buy("TABLE d1");
    adam.fails("22023", &format!("SELECT pricing.recommendations({query})"));
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn a_dead_end_earns_no_fee_and_a_buyers_view_learns_nothing_from_the_search() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, n % 2 AS ill FROM generate_series(1, 2000) n;
         CREATE TABLE junk AS SELECT 0 AS id; CREATE TABLE more AS TABLE junk",
    );
    db.sell("d", "t", 10);
    db.sell("e", "junk,more", 1);
    db.run("SELECT pricing.build_join_graph('d', 0.1, min_rows => 0, fee => 1), pricing.build_join_graph('e', fee => 50, max_rate => 0.5)");
    let mut buyer = db.buyer("d", 100.0);
    db.run(&format!("SELECT pricing.allow('e', '{}')", buyer.value("SELECT current_user")));
    buyer.run("SELECT pricing.buy_recommendation('{t.id,ill}', 1000, search => 'full')");
    assert_eq!(buyer.balance(), 99.0);

    buyer.run(
        "CREATE SEQUENCE reads; CREATE FUNCTION counted() RETURNS bigint STABLE LANGUAGE plpgsql AS 'BEGIN RETURN nextval(''reads''); END';
         CREATE VIEW mine AS SELECT n AS id, (n + (n % 20 = 0)::int) % 2 AS guess FROM generate_series(1, 2000) n WHERE (SELECT counted()) > 0",
    );
    for min_quality in [0.5, 0.99] {
        buyer.run(&format!(
            "SELECT setval('reads', 1); SELECT pricing.buy_recommendation('{{guess,ill}}', 1000, own_tables => '{{mine}}', min_quality => {min_quality}, datasets => '{{d}}')"
        ));
        assert_eq!(buyer.value("SELECT last_value FROM reads"), "3");
    }
}

#[test]
fn the_join_of_the_answers_matches_keys_as_the_samples_did() {
    for (own, sold, suffixes) in [
        ("char(5)", "varchar(5)", ["", " "]),
        (r#"text COLLATE "C""#, r#"text COLLATE "POSIX""#, ["", "0"]),
        ("jsonb", "jsonb", ["", ".0"]),
        ("digit", "hidden.label", ["", ""]),
    ] {
        let table = |name: &str, ty: &str, suffix: &str| {
            let (ty, collation) = ty.split_at(ty.find(" COLLATE").unwrap_or(ty.len()));
            format!(
                "CREATE TABLE {name} AS SELECT (n || repeat('{suffix}', n % 2))::{ty}{collation} AS k, (n % 4)::text AS {name}_value FROM generate_series(1, 8) n"
            )
        };
        let mut db = Database::new(&format!(
            "CREATE SCHEMA hidden; GRANT USAGE ON SCHEMA hidden TO PUBLIC; CREATE TYPE hidden.label AS ENUM ('1', '2', '3', '4', '5', '6', '7', '8');
             CREATE DOMAIN digit AS hidden.label; {}",
            table("sold", sold, suffixes[1])
        ));
        db.sell("d", "sold", 10);
        db.run("SELECT pricing.build_join_graph('d')");
        let mut buyer = db.buyer("d", 1000.0);
        buyer.run(&table("own", own, suffixes[0]));
        buyer.run("ALTER TABLE own ADD note int");
        acquire(
            &mut buyer,
            "pricing.recommend('{own_value,sold_value}', 1000, own_tables => '{own}')",
        );
        assert_as_claimed(&mut buyer, "own_value, sold_value");
        db.run("ALTER TYPE hidden.label RENAME VALUE '1' TO 'one'");
        assert_eq!(db.holds("stale IS NOT NULL FROM pricing.join_tables"), own == "digit");
        // A column that the graph does not know yet is no way to join.
        db.run("ALTER TABLE sold ADD note int");
        buyer
            .run("SELECT pricing.recommend('{own_value,sold_value}', 1000, own_tables => '{own}')");
    }
}

const SHOP: &str =
    "CREATE TABLE maker (m_id int PRIMARY KEY, gone int, land text); ALTER TABLE maker DROP gone;
    CREATE TABLE item (i_id bigint PRIMARY KEY, i_maker int REFERENCES maker, weight float8);
    CREATE TABLE sale (s_id int PRIMARY KEY, s_item numeric, amount int);
    INSERT INTO maker SELECT n, 'land ' || n % 3 FROM generate_series(1, 9) n;
    INSERT INTO item SELECT n, 1 + n % 9, n FROM generate_series(1, 40) n;
    INSERT INTO sale SELECT n, (1 + n % 45) * 1.0, n % 45 % 3 * 10 + n % 7 FROM generate_series(1, 300) n";

#[test]
fn buying_a_recommendation_costs_its_price_under_every_model() {
    for model in [
        "use_support_pricing('d', 100, support_size => 300, seed => 1)",
        "use_support_pricing('d', 100, 'entropy_gain', 300, seed => 1)",
        "use_view_pricing('d'), pricing.set_view_price('maker', '{m_id}', 1), pricing.set_view_price('item', '{i_id}', 0.1), pricing.set_view_price('sale', '{s_id}', 0.01)",
        "use_provenance_pricing('d', 2)",
        "use_tuple_pricing('d', 'coupons')",
    ] {
        for quotes in ["exact", "ceiling"] {
            let mut db = Database::new(SHOP);
            db.run(&format!(
                "SELECT pricing.create_dataset('d', '{{maker,item,sale}}'); SELECT pricing.{model}; SELECT pricing.alter_dataset('d', quotes => '{quotes}');
                 SELECT pricing.declare_join('sale', '{{s_item}}', 'item', '{{i_id}}'); SELECT pricing.build_join_graph('d')"
            ));
            let mut buyer = db.buyer("d", 1000.0);
            buyer.buy("SELECT land FROM maker WHERE m_id < 4");
            let price =
                buyer.number("SELECT price FROM pricing.recommend('{land}', 1000, '{amount}')");
            buyer.fails(
                "53400",
                &format!("SELECT pricing.recommend('{{land}}', {price} - 0.000001, '{{amount}}')"),
            );
            let paid = acquire(
                &mut buyer,
                &format!("pricing.recommend('{{land}}', {price}, '{{amount}}')"),
            );
            assert!(
                paid > 0.0 && paid < price + 1e-9 && (quotes == "ceiling" || paid > price - 1e-9),
                "{model}: {paid} of {price}"
            );
            assert_as_claimed(&mut buyer, "amount, land");
        }
    }
}

#[test]
fn the_graph_says_when_it_is_stale_and_draws_itself() {
    let mut db = Database::new(SHOP);
    db.sell("d", "maker,item,sale", 30);
    db.run("SELECT pricing.build_join_graph('d')");
    let stale = |db: &mut Database| {
        db.lines(
            "SELECT relation, stale FROM pricing.join_tables WHERE stale IS NOT NULL ORDER BY relation::text",
        )
    };
    db.run("SELECT pricing.refresh_dataset('d')");
    assert!(stale(&mut db).is_empty());
    db.fails("22023", "SELECT pricing.recommend('{land,amount}', 100)");
    db.fails("22023", "SELECT pricing.declare_join('sale', '{s_item}', 'maker', '{land}')");
    db.run("SELECT pricing.declare_join('sale', '{s_item}', 'item', '{i_id}'); UPDATE maker SET land = 'new' WHERE m_id = 1");
    let changed = |table: &str, other: &str| {
        format!("{table}|the ways to join it with public.{other} have changed")
    };
    assert_eq!(
        stale(&mut db),
        [changed("item", "sale"), "maker|it was written to".into(), changed("sale", "item")]
    );
    let is_exact = "SELECT is_exact FROM pricing.recommend('{land,weight}', 100)";
    assert_eq!(
        [db.value(is_exact), db.value(&is_exact.replace("100", "100, search => 'full'"))],
        ["f", "t"]
    );
    db.run("SELECT pricing.build_join_graph('d')");
    assert!(stale(&mut db).is_empty());
    let dot = db.value("SELECT pricing.join_graph_dot()");
    assert!(
        dot.starts_with("graph")
            && dot
                .contains(r#""public.maker" -- "public.item" [label = "m_id = i_maker (0.00)"];"#),
        "{dot}"
    );

    db.run("ALTER TABLE sale ADD tax int DEFAULT 1; ALTER TABLE item DROP i_maker");
    assert_eq!(
        db.lines("SELECT attributes, other_attributes, origin FROM pricing.join_edges"),
        ["{i_id}|{s_item}|declared"]
    );
    db.fails("55000", "SELECT pricing.recommend('{tax,weight}', 100)");
    db.run("SELECT pricing.recommend('{amount,weight}', 100); SELECT pricing.refresh_dataset('d')");
    assert!(stale(&mut db).is_empty());
    db.run("SELECT pricing.recommend('{tax,weight}', 100); SELECT pricing.drop_join('sale', '{s_item}', 'item', '{i_id}')");
    db.fails("22023", "SELECT pricing.drop_join('sale', '{s_item}', 'item', '{i_id}')");
}

#[test]
fn tables_that_share_a_hundred_columns_are_fine_and_a_search_answers_a_timeout() {
    let columns: Vec<String> =
        (0..100).map(|i| format!("(n * {i}) % {} AS c{i}", 2 + i % 7)).collect();
    let table = |name: &str| {
        format!(
            "CREATE TABLE {name} AS SELECT n % 3 AS {name}_value, {} FROM generate_series(1, 60) n;",
            columns.join(", ")
        )
    };
    let mut db = Database::new(&(table("a") + &table("b")));
    db.sell("d", "a,b", 20);
    db.run("SELECT pricing.build_join_graph('d')");
    let ask = |rest: &str| {
        format!(
            "SELECT search, correlation > 1.58 FROM pricing.recommend('{{b_value}}', 100, '{{a_value}}', kind => 'categorical', top => 1{rest})"
        )
    };
    assert_eq!(db.value(&ask("")), "mcmc|t");
    assert_eq!(db.value(&ask(&format!(", {PAPER}"))), "mcmc|t");
    db.fails("54000", &ask(", search => 'exhaustive'"));
    db.fails("57014", &format!("SET statement_timeout = 200; {}", ask(", steps => 100000")));
}
