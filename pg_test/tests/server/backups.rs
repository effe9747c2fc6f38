//! Dumps of a part, restores that lack something, roles that are dropped, and `pg_upgrade`.

use std::path::Path;
use std::process::Command;

use pg_test::database::{output_of, project_root, unique_name};
use pg_test::skips::skip;
use pg_test::{Database, Server, Session};

use crate::BOOKS_BALANCE;
use crate::releases::assert_whole;
use crate::shops::*;

/// Runs a command line with the shared server's programs on the path.
fn shell(line: &str) -> String {
    let psql = Server::shared().program("psql");
    let programs = Path::new(psql.get_program()).parent().unwrap().display();
    let mut bash = Command::new("bash");
    bash.envs(psql.get_envs().map(|(name, value)| (name, value.unwrap())));
    bash.current_dir(&Server::shared().directory);
    output_of(bash.args(["-ec", &format!("set -o pipefail; PATH={programs}:$PATH; {line}")]))
}

fn new_database(options: &str) -> (String, Session) {
    let name = unique_name("restored");
    Server::shared()
        .connect("postgres", "postgres")
        .run(&format!("CREATE DATABASE {name} {options}"));
    let session = Server::shared().connect(&name, "postgres");
    (name, session)
}

/// The same role in another database.
fn reconnect(buyer: &mut Session, database: &str) -> Session {
    Server::shared().connect(database, &buyer.value("SELECT current_user"))
}

const RESTORE: &str = "psql -Xq -v ON_ERROR_STOP=1";

#[test]
fn a_dump_without_one_table_loses_that_one_alone() {
    for terms in TERMS {
        let (mut db, mut buyer) =
            market_of(terms, &(create_shops("shop") + &create_shops("other")), "shop,other");
        db.run(&create_shops("huge"));
        db.sell("huge", "huge", 10);
        buyer.buy("TABLE other");
        let (name, mut restored) = new_database("");
        let printed =
            shell(&format!("pg_dump -T huge -T other {} | {RESTORE} {name} 2>&1", db.name));
        assert!(printed.contains("table public.huge is missing"), "{printed}");
        let mut buyer = reconnect(&mut buyer, &name);
        assert_owns_all_but(&mut buyer, &[]);
        restored.run(&create_shops("other"));
        refresh(&mut restored);
        assert_owns_all_but(&mut buyer, &[]);
        // Nothing tells how often its rows were written in between.
        if terms == "tuple" {
            assert_told(&mut restored, "buyers have to pay again for the rows of public.other");
        } else {
            assert_eq!(buyer.quote("TABLE other"), 0.0);
        }
    }
}

#[test]
fn a_dump_in_the_middle_of_a_load_or_after_a_migration_keeps_what_buyers_own() {
    for terms in TERMS {
        let (mut db, mut buyer) = market(terms);
        db.run("ALTER TABLE shop ALTER rent TYPE bigint; CREATE TABLE feed AS TABLE shop; DROP TABLE shop");
        let (name, mut restored) = new_database("");
        shell(&format!("pg_dump --inserts {} | {RESTORE} {name}", db.name));
        restored.run("CREATE TABLE shop AS TABLE feed");
        refresh(&mut restored);
        assert_owns_all_but(&mut reconnect(&mut buyer, &name), &[]);
    }
}

#[test]
fn a_row_that_changed_is_not_free_after_a_restore_without_its_tables_data() {
    let (db, mut buyer) = market("tuple");
    let (name, mut restored) = new_database("");
    shell(&format!("pg_dump --exclude-table-data shop {} | {RESTORE} {name}", db.name));
    refresh(&mut restored);
    assert_told(&mut restored, "buyers have to pay again for the rows of public.shop");
    restored.run("INSERT INTO shop VALUES (3, 'x', 1)");
    refresh(&mut restored);
    assert_eq!(reconnect(&mut buyer, &name).quote("TABLE shop"), 1.0);
}

#[test]
fn schema_and_data_restore_apart_with_triggers_disabled() {
    for terms in TERMS {
        let (db, mut buyer) = market(terms);
        let (name, mut restored) = new_database("");
        shell(&format!(
            "(pg_dump --schema-only {0}; pg_dump --data-only --disable-triggers {0}) | {RESTORE} {name}",
            db.name
        ));
        refresh(&mut restored);
        assert_owns_all_but(&mut reconnect(&mut buyer, &name), &[]);
    }
}

#[test]
fn a_restore_without_one_role_keeps_its_account_for_it() {
    let (mut db, mut stays) = market("tuple");
    let leaves = unique_name("leaves");
    db.run(&format!(
        "CREATE ROLE {leaves}; SELECT pricing.allow('d', '{leaves}'), pricing.deposit('{leaves}', 50);
         SET ROLE {leaves}; SELECT pricing.buy('{OWNED}'); RESET ROLE"
    ));
    let (name, mut restored) = new_database("");
    let printed = shell(&format!(
        "pg_dump -Fc -f {name} {}; dropuser {leaves}; pg_restore -v -1 -d {name} {name} 2>&1",
        db.name
    ));
    assert!(printed.contains(&format!("role \"{leaves}\" is missing")), "{printed}");
    assert_owns_all_but(&mut reconnect(&mut stays, &name), &[]);

    restored.run(&format!(
        "CREATE ROLE {leaves} LOGIN; SELECT pricing.reassign_account('{leaves}', '{leaves}')"
    ));
    let mut back = Server::shared().connect(&name, &leaves);
    assert_eq!(back.balance(), 30.0);
    assert_owns_all_but(&mut back, &[]);
    assert!(restored.holds(BOOKS_BALANCE));
}

#[test]
fn a_dropped_roles_balance_is_paid_out_or_passed_on() {
    let (mut db, mut heir) = market("tuple");
    let [paid, passed] = ["paid", "passed"].map(unique_name);
    for role in [&paid, &passed] {
        db.run(&format!("CREATE ROLE {role}; SELECT pricing.deposit('{role}', 100)"));
        db.fails("22023", &format!("SELECT pricing.pay_out('{role}')"));
        db.run(&format!("DROP ROLE {role}"));
    }
    let (name, before) = (heir.value("SELECT current_user"), heir.balance());
    let (pay_out, reassign) = (
        format!("SELECT pricing.pay_out('{paid}')"),
        format!("SELECT pricing.reassign_account('{passed}', '{name}')"),
    );
    heir.fails("42501", &pay_out);
    heir.fails("42501", &reassign);
    assert_eq!([db.number(&pay_out), db.number(&pay_out)], [100.0, 0.0]);
    db.run(&format!("{reassign}; {reassign}"));
    assert_eq!(heir.balance(), before + 100.0);
    assert_owns_all_but(&mut heir, &[]);
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn a_dump_into_another_encoding_charges_nothing_again() {
    let table = "CREATE EXTENSION pg_pricing; CREATE TABLE shop (id text PRIMARY KEY, city text, rent int);
                 INSERT INTO shop VALUES ('Köln', 'é', 1), ('Málaga', 'ü', 2), ('Oslo', 'é', 3), ('Åre', 'x', 4)";
    let buyer = unique_name("buyer");
    Server::shared().connect("postgres", "postgres").run(&format!("CREATE ROLE {buyer} LOGIN"));
    for (terms, encodings) in TERMS
        .into_iter()
        .flat_map(|terms| [(terms, ["LATIN1", "UTF8"]), (terms, ["UTF8", "LATIN1"])])
    {
        println!("under {terms}, {encodings:?}");
        let [(from, mut db), (to, mut restored)] = encodings
            .map(|name| new_database(&format!("TEMPLATE template0 ENCODING {name} LOCALE 'C'")));
        db.run(table);
        sell(&mut db, terms, "shop");
        db.run("UPDATE shop SET rent = 5 WHERE id = 'Köln'");
        db.run(&format!("SELECT pricing.allow('d', '{buyer}'), pricing.deposit('{buyer}', 1000)"));
        let [mut before, mut after] =
            [&from, &to].map(|name| Server::shared().connect(name, &buyer));
        before.buy("TABLE shop");
        shell(&format!("pg_dump {from} | {RESTORE} {to}"));
        assert_eq!(after.quote("TABLE shop"), 0.0);
        refresh(&mut restored);
        assert_eq!(after.quote("TABLE shop"), 0.0);
        restored.run("UPDATE shop SET rent = 6 WHERE id = 'Málaga'");
        assert!(after.quote("TABLE shop") > 0.0);
    }
}

/// The two recipes of docs/installing.md.
#[test]
fn the_owner_dumps_the_database_and_one_table_loads_anywhere() {
    let mut db = Database::new("");
    let (owner, source) = (db.role("owner"), db.name.clone());
    db.run(&format!(
        "ALTER DATABASE {source} OWNER TO {owner}; SET ROLE {owner}; {}",
        create_shops("shop")
    ));
    sell(&mut db, "support", "shop");
    db.run(&format!("RESET ROLE; GRANT pg_read_all_data TO {owner}"));
    let mut buyer = db.buyer("d", 1000.0);
    buyer.buy(OWNED);
    let (name, _) = new_database("");
    shell(&format!("pg_dump -U {owner} {source} | {RESTORE} {name}"));
    assert_owns_all_but(&mut reconnect(&mut buyer, &name), &[]);

    let (name, mut restored) = new_database("");
    shell(&format!(
        "pg_dump -Fc -t shop -f {name} {source}; pg_restore -l {name} | grep -v ' TRIGGER .* pricing_' >{name}.list
         pg_restore -1 -L {name}.list -d {name} {name}"
    ));
    assert_eq!(restored.value("SELECT count(*) FROM shop"), "30");
}

/// The older PostgreSQL and its package are in `OLD_PG_CONFIG` and `OLD_PG_PRICING_PACKAGE`.
#[test]
fn pg_upgrade_keeps_a_market() {
    let [Ok(config), Ok(package)] = ["OLD_PG_CONFIG", "OLD_PG_PRICING_PACKAGE"].map(std::env::var)
    else {
        return skip("pg_upgrade needs an older PostgreSQL in OLD_PG_CONFIG");
    };
    let old = Server::create_of(&config, &package, &[]);
    let mut db = old.connect("postgres", "postgres");
    db.run("CREATE ROLE buyer; CREATE ROLE seller; CREATE ROLE loyal LOGIN");
    old.load("postgres", &project_root().join("pg_test/market.sql"));
    // Each of these is in the middle of a load.
    for terms in TERMS {
        db.run(&format!("CREATE DATABASE under_{terms}"));
        let mut db = old.connect(&format!("under_{terms}"), "postgres");
        db.run(&(create_shops("shop") + "CREATE EXTENSION pg_pricing"));
        sell(&mut db, terms, "shop");
        db.run("SELECT pricing.allow('d', 'loyal'), pricing.deposit('loyal', 1000)");
        old.connect(&format!("under_{terms}"), "loyal").buy(OWNED);
        db.run("CREATE TABLE feed AS TABLE shop; UPDATE feed SET rent = 1 WHERE id = 3; DROP TABLE shop");
    }
    drop(db);

    let new = old.upgraded();
    let mut db = new.connect("postgres", "postgres");
    assert_whole(&mut db);
    db.run("SELECT pricing.refresh_dataset(name) FROM pricing.datasets; UPDATE bitmap SET day = day WHERE id = 2; SET ROLE buyer");
    assert_eq!(db.quote("SELECT * FROM bitmap WHERE id IN (2, 3)"), 3.0);
    for terms in TERMS {
        let [mut db, mut buyer] =
            ["postgres", "loyal"].map(|user| new.connect(&format!("under_{terms}"), user));
        db.run("ALTER TABLE feed RENAME TO shop");
        refresh(&mut db);
        assert_owns_all_but(&mut buyer, &[3]);
    }
}
