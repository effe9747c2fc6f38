//! What works on a table still works when it is on sale, and charges only for values that changed.

use pg_test::{Database, Server, skipped_without};

use crate::shops::*;

#[test]
fn a_change_that_keeps_the_values_stops_no_sale_and_charges_nothing() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run("UPDATE shop SET rent = 1 WHERE id = 3");
        for change in [
            "ALTER city TYPE varchar(20)",
            "ALTER city TYPE text",
            "ALTER rent TYPE numeric(12, 2)",
            "ALTER id TYPE bigint",
            "ADD note text",
            "ADD staff int DEFAULT 3",
            "ADD number serial",
            "DROP note, DROP number",
            "DISABLE TRIGGER ALL",
            "ENABLE TRIGGER ALL",
            "SET UNLOGGED",
            "SET LOGGED",
        ] {
            println!("{change}");
            db.run(&format!("ALTER TABLE shop {change}"));
            assert_owns_all_but(&mut buyer, &[3]);
        }
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);
        assert_eq!(db.notices(), [""; 0]);
    }
}

#[test]
fn a_change_that_computes_values_charges_for_those() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run("ALTER TABLE shop ALTER rent TYPE int USING CASE id WHEN 3 THEN 1 ELSE rent END");
        assert_owns_all_but(&mut buyer, &[3]);
        db.run("ALTER TABLE shop DISABLE TRIGGER ALL; UPDATE shop SET rent = 2 WHERE id = 4; ALTER TABLE shop ENABLE TRIGGER ALL");
        assert_owns_all_but(&mut buyer, &[3, 4]);
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3, 4]);
    }
}

#[test]
fn a_new_column_has_a_support_price_before_and_after_a_refresh() {
    let (mut db, mut buyer) = market("support");
    db.run("ALTER TABLE shop ADD secret float8 DEFAULT random()");
    for _ in 0..2 {
        assert!(db.price("SELECT id, secret FROM shop") > 10.0);
        assert_eq!(db.price("TABLE shop"), 100.0);
        refresh(&mut db);
    }
    assert!(buyer.quote("SELECT id, secret FROM shop WHERE id <= 20") > 10.0);
}

#[test]
fn the_rest_of_a_row_stays_owned_when_a_column_before_it_goes() {
    let setup = "CREATE TYPE mood AS ENUM ('a', 'b'); CREATE TABLE shop (first int, m mood, id int PRIMARY KEY, city text, rent int);
                 INSERT INTO shop SELECT n % 3, 'a', n, 'city' || n % 7, n * 37 % 500 FROM generate_series(1, 30) n";
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, setup, "shop");
        for change in [
            "ALTER TABLE shop DROP first",
            "DROP TYPE mood CASCADE",
            "SELECT pricing.refresh_dataset('d')",
        ] {
            db.run(change);
            assert_owns_all_but(&mut buyer, &[]);
        }
    }
}

#[test]
fn types_and_domains_can_be_changed() {
    let setup = "CREATE TYPE town AS ENUM ('Oslo', 'Turin', 'unused'); CREATE DOMAIN cost AS int;
                 CREATE TABLE shop (id int PRIMARY KEY, city town, rent cost);
                 INSERT INTO shop SELECT n, (ARRAY['Oslo', 'Turin'])[n % 2 + 1]::town, n - 3 FROM generate_series(1, 30) n";
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, setup, "shop");
        db.run(
            "ALTER TYPE town RENAME TO former; CREATE TYPE town AS ENUM ('Oslo', 'Turin');
             ALTER TABLE shop ALTER city TYPE town USING city::text::town; DROP TYPE former",
        );
        assert_owns_all_but(&mut buyer, &[]);
        db.run("UPDATE shop SET rent = 0 WHERE rent < 0; ALTER DOMAIN cost ADD CHECK (VALUE >= 0); ALTER DOMAIN cost SET NOT NULL");
        assert_owns_all_but(&mut buyer, &[1, 2]);
        db.run("DROP TABLE shop; DROP TYPE town; DROP DOMAIN cost");
    }
}

#[test]
fn a_type_that_writes_its_values_otherwise_charges_nothing() {
    let setup = "CREATE TYPE town AS ENUM ('Oslo', 'Turin'); CREATE TYPE cost AS (net int, fee town);
                 CREATE TABLE shop (id int, city town, rent cost, near town[], PRIMARY KEY (id, city));
                 INSERT INTO shop SELECT n, city, (n, city)::cost, ARRAY[city]
                 FROM generate_series(1, 30) n, CAST((ARRAY['Oslo', 'Turin'])[n % 2 + 1] AS town) city";
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, setup, "shop");
        if terms == "support" {
            // No payment for neighbors then covers a cell that the floor takes for a new one.
            db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 60, seed => 1, reset_history => true)");
            db.run("SELECT pricing.alter_dataset('d', floor => 1)");
            buyer.buy(OWNED);
        }
        db.run("UPDATE shop SET rent.net = 0 WHERE id = 3");
        for change in [
            "ALTER TYPE town RENAME VALUE 'Oslo' TO 'Kristiania'",
            "ALTER TYPE town ADD VALUE 'Oslo'",
            "ALTER TYPE cost ADD ATTRIBUTE tax int",
            "SELECT pricing.refresh_dataset('d')",
            "ALTER TYPE cost DROP ATTRIBUTE fee",
            "ALTER TABLE shop DROP near",
            "SELECT pricing.refresh_dataset('d')",
        ] {
            println!("{change}");
            db.run(change);
            assert_eq!(buyer.quote(&format!("{OWNED} AND id <> 3")), 0.0);
            assert!(buyer.quote(OWNED) > 0.0);
        }
        assert_eq!(db.notices(), [""; 0]);
    }
}

#[test]
fn json_is_the_same_value_as_jsonb() {
    let setup = r#"CREATE TABLE shop (id int PRIMARY KEY, city json, rent int);
        INSERT INTO shop SELECT n, format('{"zip":%s.50,  "at":["\u0041\"]", {}, null,[%s,2]]}', n, n % 2)::json, n
        FROM generate_series(1, 30) n"#;
    let others = [
        r#"'{"zip": 3.50, "at": ["A\"]", {}, null, [2, 1]]}'"#,
        r#"city::jsonb || '{"zip": 4.500000000000000000001}'"#,
    ];
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, setup, "shop");
        db.run(&format!(
            "ALTER TABLE shop ALTER city TYPE jsonb USING CASE id WHEN 3 THEN {} WHEN 4 THEN {} ELSE city::jsonb END",
            others[0], others[1]
        ));
        assert_owns_all_but(&mut buyer, &[3, 4]);
    }
}

#[test]
fn a_type_that_may_change_values_is_warned_of() {
    let setup = create_shops("shop")
        + "ALTER TABLE shop ADD fee numeric; UPDATE shop SET fee = 0.5 WHERE id = 3";
    for terms in TERMS {
        let (mut db, mut buyer) = market_of(terms, &setup, "shop");
        db.run("ALTER TABLE shop ALTER rent TYPE text, ALTER fee TYPE text");
        assert_told(&mut db, "has another kind of type in: fee");
        db.run("CREATE TABLE feed AS TABLE shop; DROP TABLE shop; CREATE TABLE shop AS SELECT id, city, rent::int, fee::numeric FROM feed");
        refresh(&mut db);
        assert_told(&mut db, "has another kind of type in: fee");
        assert_eq!(buyer.quote(&format!("{OWNED} AND id <> 3")), 0.0);
    }
}

#[test]
fn a_sellers_own_commands_work_from_a_function_and_under_any_isolation() {
    for terms in TERMS {
        let mut db = Database::new("");
        let role = db.role("seller");
        let mut seller = db.connect(&role);
        seller.run(&create_shops("shop"));
        sell(&mut seller, terms, "shop");
        let mut buyer = db.buyer("d", 1000.0);
        buyer.buy(OWNED);
        seller.run("DO $$ BEGIN ALTER TABLE shop ALTER id TYPE bigint; ALTER TABLE shop ADD note text; END $$");
        assert_owns_all_but(&mut buyer, &[]);
        seller.run(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE shop SET rent = 1 WHERE id = 3; ALTER TABLE shop DROP note;
             CREATE TABLE feed AS TABLE shop; DROP TABLE shop; ALTER TABLE feed RENAME TO shop; SELECT pricing.refresh_dataset('d'); COMMIT",
        );
        assert_owns_all_but(&mut buyer, &[3]);
        buyer.run("CREATE TEMP TABLE own (a int); ALTER TABLE own ADD b int; DROP TABLE own; DROP TABLE IF EXISTS nowhere.own; DROP TYPE IF EXISTS none_such CASCADE");
        seller
            .run(&format!("ALTER TABLE shop DROP id, DROP city, DROP rent; DROP OWNED BY {role}"));
        db.run(&format!("DROP OWNED BY {role}; DROP ROLE {role}"));
        assert!(db.holds("(SELECT seller IS NULL FROM pricing.datasets)"));
        db.run("SELECT pricing.drop_dataset('d')");
    }
}

#[test]
fn a_domain_does_not_keep_its_column_from_changing_type() {
    let (mut db, mut buyer) = market("support");
    db.run("SELECT pricing.set_domain('shop', 'city', '{city1,city2}')");
    db.run("ALTER TABLE shop ALTER city TYPE int USING id % 7");
    assert_told(&mut db, "is not for sale until pricing.refresh_dataset");
    buyer.fails("55000", "SELECT pricing.buy('TABLE shop')");
    db.run("SELECT pricing.drop_domain('shop', 'city')");
    refresh(&mut db);
    assert_eq!(db.price("TABLE shop"), 100.0);
}

#[test]
fn an_event_trigger_sees_none_of_our_commands() {
    let setup = create_shops("shop")
        + "CREATE TABLE audit (tag text);
           CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit VALUES (tg_tag); END';
           CREATE EVENT TRIGGER early ON ddl_command_start EXECUTE FUNCTION audit();
           CREATE EVENT TRIGGER late ON ddl_command_end EXECUTE FUNCTION audit();
           CREATE EVENT TRIGGER gone ON sql_drop EXECUTE FUNCTION audit()";
    for terms in TERMS {
        let (mut db, _) = market_of(terms, &setup, "shop");
        db.run("ALTER TABLE shop ALTER rent TYPE bigint; SELECT pricing.refresh_dataset('d'), pricing.drop_dataset('d')");
        assert_eq!(
            db.lines("SELECT DISTINCT tag FROM audit WHERE tag <> 'GRANT'"),
            ["ALTER TABLE"]
        );
    }
}

#[test]
fn serializable_writers_get_no_conflict_of_ours() {
    for terms in TERMS {
        let (mut db, _) = market(terms);
        for write in [
            "INSERT INTO shop VALUES (? + 100, 'x', 1)",
            "UPDATE shop SET rent = 0 WHERE id = ?",
            "DELETE FROM shop WHERE id = ?",
        ] {
            refresh(&mut db);
            let mut writers = [db.connect("postgres"), db.connect("postgres")];
            for (id, writer) in (1..).zip(&mut writers) {
                writer.run("SET enable_seqscan = off; BEGIN ISOLATION LEVEL SERIALIZABLE");
                writer.run(&write.replace('?', &id.to_string()));
            }
            writers.iter_mut().for_each(|writer| writer.run("COMMIT"));
            assert!(db.holds("EXISTS (TABLE pricing.write)"));
        }
    }
}

#[test]
fn foreign_partitions_take_updates_and_deletes() {
    if skipped_without("postgres_fdw") {
        return;
    }
    let host = Server::shared().directory.clone();
    let setup = format!(
        "CREATE EXTENSION postgres_fdw; CREATE TABLE remote (id int, city text, rent int);
         DO $$ BEGIN EXECUTE format('CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, dbname %L)', '{host}', current_database()); END $$;
         CREATE USER MAPPING FOR postgres SERVER here OPTIONS (user 'postgres');
         CREATE TABLE shop (LIKE remote) PARTITION BY RANGE (id); CREATE TABLE near PARTITION OF shop FOR VALUES FROM (0) TO (40);
         INSERT INTO shop SELECT n, 'city' || n % 7, n * 37 % 500 FROM generate_series(1, 30) n;"
    );
    let (mut db, mut buyer) = market_of("tuple", &setup, "shop");
    db.run("CREATE FOREIGN TABLE far PARTITION OF shop FOR VALUES FROM (40) TO (50) SERVER here OPTIONS (table_name 'remote')");
    for id in [3, 4] {
        db.run("INSERT INTO shop VALUES (41, 'x', 1)");
        db.run(&format!(
            "UPDATE shop SET rent = 2 WHERE id IN ({id}, 41); DELETE FROM shop WHERE id = 41"
        ));
        refresh(&mut db);
    }
    assert_owns_all_but(&mut buyer, &[3, 4]);
    db.run("ALTER SERVER here OPTIONS (SET dbname 'gone')");
    db.run("ALTER TABLE shop ADD note text DEFAULT 'x'; DROP TABLE shop");
    assert_told(&mut db, "buyers may have to pay again");
}

#[test]
fn a_publication_of_all_tables_breaks_nothing() {
    for terms in TERMS {
        let setup = create_shops("shop")
            + &create_shops("other")
            + "CREATE PUBLICATION everything FOR ALL TABLES";
        let (mut db, mut buyer) = market_of(terms, &setup, "shop,other");
        db.run("UPDATE shop SET rent = 1 WHERE id = 3; SELECT pricing.build_join_graph('d'); ALTER TABLE shop ALTER rent TYPE bigint; DROP TABLE other");
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);
        db.run("SELECT pricing.drop_dataset('d')");
    }
    let unidentified = "SELECT relname FROM pg_class c WHERE relnamespace = 'pricing'::regnamespace AND relkind = 'r' AND relreplident <> 'f'
                        AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary AND indimmediate)";
    // It has no rows of its own, and no statement names it.
    assert_eq!(Database::new("").lines(unidentified), ["support_row"]);
}

#[test]
fn the_writes_of_a_subscription_count_after_it_is_dropped() {
    let server = Server::create_with(&["wal_level=logical", "wal_retrieve_retry_interval=50"]);
    let mut source = server.connect("postgres", "postgres");
    source.run(
        &(create_shops("shop") + "CREATE PUBLICATION feed FOR TABLE shop; CREATE ROLE buyer LOGIN"),
    );
    for (rent, terms) in TERMS.into_iter().enumerate() {
        println!("under {terms}");
        source.run(&format!("CREATE DATABASE under_{terms}"));
        let name = format!("under_{terms}");
        let [mut db, mut buyer] = ["postgres", "buyer"].map(|user| server.connect(&name, user));
        db.run(&(create_shops("shop") + "CREATE EXTENSION pg_pricing"));
        sell(&mut db, terms, "shop");
        db.run("SELECT pricing.allow('d', 'buyer'), pricing.deposit('buyer', 1000)");
        buyer.buy(OWNED);
        source.run(&format!("SELECT pg_create_logical_replication_slot('{name}', 'pgoutput')"));
        db.run(&format!(
            "CREATE SUBSCRIPTION {name} CONNECTION 'host={} dbname=postgres user=postgres' PUBLICATION feed WITH (create_slot = false, copy_data = false)",
            server.directory
        ));
        source.run(&format!("UPDATE shop SET rent = {rent} WHERE id = 3"));
        db.wait_until(&format!("rent = {rent} FROM shop WHERE id = 3"));
        assert_owns_all_but(&mut buyer, &[3]);
        db.run(&format!("DROP SUBSCRIPTION {name}"));
        assert_owns_all_but(&mut buyer, &[3]);
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);
    }
}

#[test]
fn a_foreign_heir_leaves_its_parent_open_to_updates() {
    if skipped_without("postgres_fdw") {
        return;
    }
    let host = Server::shared().directory.clone();
    for adoption in [
        "CREATE FOREIGN TABLE far () INHERITS (shop) SERVER here OPTIONS (table_name 'remote')",
        "CREATE FOREIGN TABLE far (id int NOT NULL, city varchar(10), rent int) SERVER here OPTIONS (table_name 'remote');
         ALTER FOREIGN TABLE far INHERIT shop",
    ] {
        let (mut db, mut buyer) = market("support");
        db.run(&format!(
            "CREATE EXTENSION postgres_fdw; CREATE TABLE remote (LIKE shop); INSERT INTO remote VALUES (41, 'x', 1);
             DO $$ BEGIN EXECUTE format('CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, dbname %L)', '{host}', current_database()); END $$;
             CREATE USER MAPPING FOR postgres SERVER here OPTIONS (user 'postgres')"
        ));
        db.run(adoption);
        db.run("UPDATE shop SET rent = 2 WHERE id IN (3, 41)");
        refresh(&mut db);
        let mut quote = |id| buyer.quote(&format!("SELECT * FROM ONLY shop WHERE id = {id}"));
        assert!(quote(3) > 0.0 && quote(4) == 0.0);
    }
}

#[test]
fn a_buyer_of_a_table_owns_a_column_that_gains_neighbors() {
    let setup = "CREATE TABLE shop (id int PRIMARY KEY, code int, country text, rent int);
         INSERT INTO shop SELECT n, n + 500, 'NL', n * 37 % 500 FROM generate_series(1, 100) n";
    for (change, most) in [
        ("UPDATE shop SET country = 'BE' WHERE id <= 5", 15.0),
        ("INSERT INTO shop SELECT n, n, 'BE', 1 FROM generate_series(101, 105) n", 15.0),
        ("ALTER TABLE shop DROP CONSTRAINT shop_pkey, ADD PRIMARY KEY (code)", 0.0),
    ] {
        let mut db = Database::new(setup);
        sell(&mut db, "support", "shop");
        let mut buyer = db.buyer("d", 1000.0);
        buyer.buy("TABLE shop");
        db.run(change);
        for _ in 0..2 {
            refresh(&mut db);
            let again = buyer.quote("TABLE shop");
            assert!(again <= most && (again > 0.0) == (most > 0.0), "{change}: {again}");
        }
        assert_told(&mut db, "had no share of its price");
    }
}

#[test]
fn a_table_may_lose_its_last_column() {
    let setup = create_shops("shop") + &create_shops("stall");
    let (mut db, _) = market_of("support", &setup, "shop,stall");
    db.run("ALTER TABLE shop DROP id, DROP city, DROP rent");
    refresh(&mut db);
    assert_eq!(db.price("TABLE stall"), 100.0);
    db.run("ALTER TABLE shop ADD x float8 DEFAULT random()");
    refresh(&mut db);
    assert_eq!(db.price("TABLE shop"), 50.0);
}

#[test]
fn a_change_of_an_emptied_table_is_warned_of() {
    for terms in ["view", "provenance", "values"] {
        let (mut db, _) = market(terms);
        db.run("TRUNCATE shop; ALTER TABLE shop ALTER id TYPE bigint");
        assert_told(&mut db, "was changed while it was empty");
    }
}
