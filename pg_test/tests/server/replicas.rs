//! Past one server: standbys, shards and a connection pool.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use pg_test::database::price_of;
use pg_test::skips::skip;
use pg_test::{MODELS, Server, Session, skipped_without};

use crate::BOOKS_BALANCE;

const ROWS: &str = "SELECT n AS id, n % 5 AS a, n * 7 % 11 AS b FROM generate_series(1, 40) n";
const QUERIES: [&str; 4] = [
    "SELECT a, max(b) FROM {} GROUP BY a",
    "SELECT 1 / a FROM {} WHERE id < 5",
    "SELECT DISTINCT x.b FROM {} x JOIN {} y ON x.a = y.id WHERE x.id < 25",
    "SELECT * FROM {} WHERE id BETWEEN 15 AND 25 ORDER BY b LIMIT 3",
];

/// A server with a table `sold_<model>` under each model.
fn market() -> (Server, Session) {
    let server = Server::create();
    let mut admin = server.connect("postgres", "postgres");
    admin.run("CREATE EXTENSION pg_pricing; CREATE ROLE buyers; CREATE ROLE ann LOGIN IN ROLE buyers; SELECT pricing.deposit('ann', 1000)");
    for model in MODELS {
        admin.run(&format!(
            "CREATE TABLE sold_{model} AS {ROWS}; ALTER TABLE sold_{model} ADD PRIMARY KEY (id)"
        ));
        admin.sell_under(model, model, &format!("sold_{model}"));
        admin.run(&format!(
            "SELECT pricing.allow('{model}', 'buyers'), pricing.build_join_graph('{model}')"
        ));
    }
    (server, admin)
}

/// The list price, the quote and the explanation of each query on a table.
fn prices(session: &mut Session, table: &str) -> Vec<String> {
    let ask = |query: &&str| {
        session.value(&format!(
            "SELECT pricing.price_query(q), pricing.quote(q), ARRAY(SELECT (amount, method) FROM pricing.explain_price(q)) FROM (VALUES ($${}$$)) v (q)",
            query.replace("{}", table)
        ))
    };
    QUERIES.iter().map(ask).collect()
}

#[test]
fn a_standby_gives_the_same_prices_under_every_model() {
    let (primary, mut admin) = market();
    let mut writer = primary.connect("postgres", "ann");
    let purchases =
        MODELS.map(|model| writer.buy(&format!("SELECT * FROM sold_{model} WHERE id < 9")));
    let standby = primary.standby();
    let mut reader = standby.connect("postgres", "ann");
    assert!(reader.holds("pg_is_in_recovery()"));
    for (model, purchase) in MODELS.into_iter().zip(purchases) {
        let table = format!("sold_{model}");
        let before = prices(&mut reader, &table);
        admin.run(&format!("UPDATE {table} SET a = 9, b = b + 20 WHERE id < 4"));
        reader.wait_until(&format!(
            "pg_last_wal_replay_lsn() >= '{}'",
            admin.value("SELECT pg_current_wal_lsn()")
        ));
        assert_eq!(prices(&mut reader, &table), prices(&mut writer, &table), "{model}");
        assert_ne!(prices(&mut reader, &table), before, "{model}");
        assert_eq!(reader.answer(purchase).len(), 8);
        reader.fails("25006", &format!("SELECT pricing.buy('TABLE {table}')"));
    }
    let recommend =
        "SELECT * FROM pricing.recommend('{sold_view.a,sold_tuple.b}', 500, max_tables => 2)";
    assert_eq!(reader.lines(recommend), writer.lines(recommend));
}

#[test]
fn a_table_over_two_shards_costs_what_a_local_one_does() {
    if skipped_without("postgres_fdw") {
        return;
    }
    let (coordinator, shards) = (Server::create(), [Server::create(), Server::create()]);
    let mut admin = coordinator.connect("postgres", "postgres");
    admin.run("CREATE EXTENSION pg_pricing; CREATE EXTENSION postgres_fdw; CREATE ROLE ann LOGIN; CREATE ROLE other; SELECT pricing.deposit('ann', 1000);
               CREATE TABLE near (id int NOT NULL, a int, b int) PARTITION BY RANGE (id); CREATE TABLE far (LIKE near) PARTITION BY RANGE (id)");
    let mut remotes = shards.each_ref().map(|shard| shard.connect("postgres", "postgres"));
    for (n, (shard, remote)) in shards.iter().zip(&mut remotes).enumerate() {
        let bounds = format!("FOR VALUES FROM ({}) TO ({})", 1 + 20 * n, 21 + 20 * n);
        remote.run(&format!("CREATE TABLE far{n} (id int PRIMARY KEY, a int, b int); ALTER ROLE postgres SET log_statement = 'all'"));
        admin.run(&format!(
            "CREATE SERVER s{n} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres'); CREATE USER MAPPING FOR postgres SERVER s{n};
             CREATE FOREIGN TABLE far{n} PARTITION OF far {bounds} SERVER s{n}; CREATE TABLE near{n} PARTITION OF near {bounds}",
            shard.directory
        ));
    }
    admin.run(&format!("INSERT INTO near {ROWS}; INSERT INTO far {ROWS}; ANALYZE near, far"));
    let mut buyer = coordinator.connect("postgres", "ann");
    for (round, model) in MODELS.into_iter().enumerate() {
        for table in ["near", "far"] {
            admin.sell_under(model, table, table);
            admin.run(&format!("SELECT pricing.allow('{table}', 'ann')"));
        }
        let [near, far] =
            ["near", "far"].map(|table| buyer.buy(&format!("SELECT * FROM {table} WHERE id < 30")));
        assert_eq!(buyer.answer(near), buyer.answer(far));
        let before = prices(&mut buyer, "far");
        assert_eq!(before, prices(&mut buyer, "near"), "{model}");

        // Straight on the shard, where no trigger of the coordinator's sees it.
        remotes[0].run("UPDATE far0 SET b = b + 20 WHERE id < 18");
        admin.run("UPDATE near SET b = b + 20 WHERE id < 18");
        assert_eq!(prices(&mut buyer, "far"), prices(&mut buyer, "near"), "{model}");
        assert!(model == "view" || prices(&mut buyer, "far") != before, "{model}");

        let constant = 123_450 + round;
        buyer.buy(&format!("SELECT * FROM far WHERE id < 9 AND b < {constant}"));
        let [first, second] = shards
            .each_ref()
            .map(|shard| std::fs::read_to_string(format!("{}/log", shard.directory)).unwrap());
        assert!(
            first.contains(&format!("(b < {constant})")) && !second.contains(&constant.to_string()),
            "{model}"
        );

        let balance = buyer.balance();
        admin.run("ALTER SERVER s1 OPTIONS (SET dbname 'gone')");
        let outage = buyer.fails("08001", "SELECT pricing.buy('TABLE far')");
        assert_eq!(
            (outage.message(), buyer.balance()),
            ("a server that holds the data cannot be reached", balance)
        );
        admin.run("ALTER SERVER s1 OPTIONS (SET dbname 'postgres')");

        admin.run("CREATE TABLE theirs AS SELECT 1 AS id; ALTER TABLE theirs OWNER TO other");
        admin.sell_under(model, "theirs", "theirs");
        admin.fails("42501", &price_of("SELECT * FROM far JOIN theirs USING (id)"));
        admin.run(
            "DROP TABLE theirs; SELECT pricing.drop_dataset('near'), pricing.drop_dataset('far')",
        );
    }
}

struct Pooler(Child);

impl Drop for Pooler {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).expect("the pooler stops");
    }
}

#[test]
fn nothing_depends_on_the_connection_behind_a_transaction_pool() {
    let Some(program) = ["/usr/sbin/pgbouncer", "/usr/bin/pgbouncer"]
        .into_iter()
        .find(|path| std::fs::exists(path).unwrap())
    else {
        return skip("PgBouncer is not installed");
    };
    let (server, mut admin) = market();
    let (folder, mut direct) = (&server.directory, server.connect("postgres", "ann"));
    let settings = format!(
        "[databases]\npostgres = host={folder} user=ann\n[pgbouncer]\nunix_socket_dir = {folder}\nlisten_port = 6432\nauth_type = any\n\
         pool_mode = transaction\nserver_lifetime = 0\n"
    );
    std::fs::write(format!("{folder}/pgbouncer.ini"), settings).unwrap();
    let owner = std::fs::metadata(folder).unwrap().uid();
    let _pooler = Pooler(
        Command::new(program)
            .arg(format!("{folder}/pgbouncer.ini"))
            .uid(owner)
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    admin
        .wait_until(&format!("pg_stat_file('{folder}/.s.PGSQL.6432', true) IS DISTINCT FROM NULL"));

    // Without a lifetime, each transaction gets a backend of its own.
    let mut pooled = Session::open(server.config("postgres", "ann").port(6432));
    assert_ne!(pooled.value("SELECT pg_backend_pid()"), pooled.value("SELECT pg_backend_pid()"));
    for model in MODELS {
        let query = format!("SELECT * FROM sold_{model} WHERE id < 9");
        let (before, quote, id) = (pooled.balance(), pooled.quote(&query), pooled.buy(&query));
        assert!(
            quote > 0.0
                && (before - pooled.balance() - quote).abs() < 1e-9
                && pooled.quote(&query) == 0.0,
            "{model}"
        );
        assert_eq!(
            (pooled.answer(id), prices(&mut pooled, &format!("sold_{model}"))),
            (direct.answer(id), prices(&mut direct, &format!("sold_{model}")))
        );
    }
    admin.run("SELECT pricing.use_tuple_pricing('tuple', 'coupons', reset_history => true)");
    let [held, latest] = [(); 2]
        .map(|()| pooled.buy("TABLE sold_tuple"))
        .map(|id| pooled.value(&format!("SELECT ARRAY(SELECT pricing.coupons({id}))")));
    assert_eq!(
        pooled
            .number(&format!("SELECT pricing.refund(pricing.match_coupons('{held}', '{latest}'))")),
        40.0
    );
    assert!(admin.holds(BOOKS_BALANCE));
}
