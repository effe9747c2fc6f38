//! Databases and clients that are not in UTF-8, and collations from ICU.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pg_test::database::{output_of, unique_name};
use pg_test::{MODELS, Server, Session, skipped_without};

const TABLE: &str =
    "CREATE EXTENSION pg_pricing; CREATE TABLE größe (id text PRIMARY KEY, café text, n int);
                     INSERT INTO größe VALUES ('z', 'é', 1), ('ä', 'ü', 2), ('B', 'é', 2)";

fn database(options: &str) -> (String, Session) {
    let name = unique_name("other");
    Server::shared()
        .connect("postgres", "postgres")
        .run(&format!("CREATE DATABASE {name} {options} TEMPLATE template0"));
    let mut db = Server::shared().connect(&name, "postgres");
    db.run(&format!("{TABLE}; SELECT pricing.deposit('postgres', 1000)"));
    (name, db)
}

#[test]
fn a_database_in_latin1_works_alike() {
    for model in MODELS {
        let (_, mut db) = database("ENCODING LATIN1 LOCALE 'C'");
        db.sell_under(model, "dé", "größe");
        db.run("SELECT pricing.set_domain('größe', 'café', '{é,ü,ß}'), pricing.set_row_price('größe', $$ascii(café) - ascii('è')$$),
                       pricing.set_row_owner('größe', 'café')");
        let query = "SELECT id, café FROM größe WHERE café = 'ü'";
        let (price, id) = (db.price(query), db.buy(query));
        assert!(price > 0.0 && db.balance() == 1000.0 - price && db.quote(query) == 0.0, "{model}");
        assert_eq!(db.answer(id), [r#"{"id":"ä","café":"ü"}"#]);
        db.run(&format!(
            "SELECT * FROM pricing.explain_price($${query}$$); SELECT pricing.build_join_graph('dé')"
        ));
        assert_eq!(
            db.value("SELECT queries[1] FROM pricing.recommend('{größe.café,n}', 999)"),
            r#"SELECT "café", n FROM public."größe""#
        );
        assert!(db.fails("22023", "SELECT pricing.drop_dataset('dü')").message().contains("dü"));
        // pgrx reads PostgreSQL's own messages as UTF-8, and may lose the letter.
        let error = db.fails("42703", "SELECT pricing.quote('SELECT thé FROM größe')");
        assert_eq!(error.message().replace('?', "é"), r#"column "thé" does not exist"#);
        db.fails("22023", "SELECT 'é'::pricing.coupon");
        match model {
            "support" => db.run("SELECT pricing.set_price_points('dé', ARRAY[$$SELECT * FROM größe WHERE café = 'é'$$], '{90}', true)"),
            "view" => db.run("SELECT pricing.set_view_price('größe', '{café}', 1, '{ß}'); SELECT * FROM pricing.check_view_prices('dé')"),
            _ => assert_eq!(db.value(&format!("SELECT lineage[1] FROM pricing.provenance($${query}$$)")), r#""größe"(ä)"#),
        }
    }
}

#[test]
fn a_client_in_another_encoding_gets_its_own() {
    let (name, mut db) = database("");
    db.sell_under("tuple", "d", "größe");
    let psql = |statement: &[u8]| {
        let mut psql = Server::shared().program("psql");
        let output = psql
            .env("PGCLIENTENCODING", "LATIN1")
            .args(["-XAt", "-d", &name, "-c"])
            .arg(OsStr::from_bytes(statement))
            .output()
            .unwrap();
        [output.stdout, output.stderr].concat()
    };
    assert_eq!(
        psql(b"SELECT pricing.buy($$SELECT id FROM gr\xf6\xdfe WHERE caf\xe9 = '\xfc'$$)"),
        b"1\n"
    );
    assert_eq!(psql(b"SELECT pricing.answer_json(1)"), b"{\"id\":\"\xe4\"}\n");
    assert!(
        psql(b"SELECT pricing.drop_dataset('d\xfc')").starts_with(b"ERROR:  dataset \"d\xfc\"")
    );
}

/// Its session has no conversion to UTF-8 yet, and so looks one up under the guard.
#[test]
fn a_client_in_latin1_buys_from_a_database_in_latin1() {
    for model in MODELS {
        let (name, mut db) = database("ENCODING LATIN1 LOCALE 'C'");
        db.sell_under(model, "d", "größe");
        let mut psql = Server::shared().program("psql");
        psql.env("PGCLIENTENCODING", "LATIN1").args(["-XAt", "-d", &name, "-c"]);
        psql.arg(OsStr::from_bytes(b"SELECT pricing.buy('TABLE gr\xf6\xdfe')"));
        assert_eq!(output_of(&mut psql), "1");
        // A worker has no client at all.
        assert_eq!(
            db.value("SELECT pricing.fetch_json('SELECT ''é'' AS e FROM größe LIMIT 1', 999)"),
            r#"{"e":"é"}"#
        );
    }
}

#[test]
fn an_icu_collation_decides_what_is_selected_and_in_what_order() {
    if skipped_without("icu") {
        return;
    }
    for model in MODELS {
        let (_, mut db) = database("LOCALE_PROVIDER icu ICU_LOCALE 'de'");
        db.sell_under(model, "d", "größe");
        let query = "SELECT id, n FROM größe WHERE id < 'c'";
        assert_eq!(
            db.price(query),
            db.price("SELECT id, n FROM größe WHERE id IN ('ä', 'B')"),
            "{model}"
        );
        assert!(
            db.price(query) > db.price(r#"SELECT id, n FROM größe WHERE id < 'c' COLLATE "C""#),
            "{model}"
        );
        let id = db.buy(query);
        assert_eq!(db.answer(id), [r#"{"id":"ä","n":2}"#, r#"{"id":"B","n":2}"#]);
    }
}
