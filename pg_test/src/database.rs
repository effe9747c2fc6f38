//! Scratch databases, sessions and servers.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, channel};

use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};

pub const MODELS: [&str; 4] = ["support", "view", "provenance", "tuple"];

/// A row as the server prints it.
pub type TextRow = Vec<Option<String>>;

/// A name that no other test of this run has.
pub fn unique_name(prefix: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("{prefix}_{}_{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn project_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the project")
}

/// Runs a command that must succeed, and returns what it printed.
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim_end().to_owned()
}

fn variable(name: &str) -> String {
    std::env::var(name).expect("run this through make")
}

pub(crate) fn pg_config(option: &str) -> String {
    output_of(Command::new(variable("PG_CONFIG")).arg(option))
}

/// A server, by the directory of its socket.
pub struct Server {
    pub directory: String,
    pub(crate) pg_config: String,
    is_own: bool,
}

impl Server {
    /// The one that `make test` or `make bench` started.
    pub fn shared() -> Self {
        Self { directory: variable("PGHOST"), pg_config: variable("PG_CONFIG"), is_own: false }
    }

    /// Another one, removed when it is dropped.
    pub fn create() -> Self {
        Self::create_with(&[])
    }

    /// Each setting is `name=value`.
    pub fn create_with(settings: &[&str]) -> Self {
        Self::create_of(&variable("PG_CONFIG"), &variable("PG_PRICING_PACKAGE"), settings)
    }

    /// The same for any PostgreSQL, with the extension's files for it.
    pub fn create_of(pg_config: &str, package: &str, settings: &[&str]) -> Self {
        let mut script = Self::script(pg_config);
        let directory =
            output_of(script.env("PG_PRICING_PACKAGE", package).arg("create").args(settings));
        Self { directory, pg_config: pg_config.into(), is_own: true }
    }

    /// Where it looks for the scripts of extensions.
    pub fn extensions(&self) -> PathBuf {
        format!("{}/install{}/extension", self.directory, pg_config("--sharedir")).into()
    }

    pub fn standby(&self) -> Self {
        Self { directory: self.control("follow"), pg_config: self.pg_config.clone(), is_own: true }
    }

    pub fn crash_and_recover(&self) {
        self.control("crash");
    }

    fn control(&self, action: &str) -> String {
        output_of(Self::script(&self.pg_config).args([action, &self.directory]))
    }

    fn script(pg_config: &str) -> Command {
        let mut script = Command::new(project_root().join("scripts/server.sh"));
        script.env("PG_CONFIG", pg_config);
        script
    }

    pub fn config(&self, database: &str, user: &str) -> Config {
        let mut config = Config::new();
        config.host_path(&self.directory).dbname(database).user(user);
        config
    }

    pub fn connect(&self, database: &str, user: &str) -> Session {
        let (mut config, (sender, notices)) = (self.config(database, user), channel());
        // Nobody reads those that come while the session closes.
        config.notice_callback(move |notice| drop(sender.send(notice)));
        Session { notices: Some(notices), ..Session::open(&config) }
    }

    /// Runs a script from its own folder.
    pub fn load(&self, database: &str, script: &Path) {
        let mut psql = self.program("psql");
        psql.current_dir(script.parent().expect("a script is in a folder"));
        output_of(psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-d", database, "-f"]).arg(script));
    }

    /// One of PostgreSQL's client programs, aimed at this server as a superuser.
    pub fn program(&self, name: &str) -> Command {
        let mut command = Command::new(PathBuf::from(pg_config("--bindir")).join(name));
        command.env("PGHOST", &self.directory).env("PGUSER", "postgres").env("PGPORT", "5432");
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.is_own {
            self.control("remove");
        }
    }
}

/// A database with the extension on the shared server, and a superuser's session in it.
pub struct Database {
    pub name: String,
    session: Session,
}

impl Database {
    pub fn new(setup: &str) -> Self {
        let name = unique_name("test");
        Server::shared().connect("postgres", "postgres").run(&format!("CREATE DATABASE {name}"));
        let mut session = Server::shared().connect(&name, "postgres");
        session.run("CREATE EXTENSION pg_pricing");
        session.run(setup);
        Self { name, session }
    }

    pub fn connect(&self, user: &str) -> Session {
        Server::shared().connect(&self.name, user)
    }

    /// A new role that can log in and create objects in schema public.
    pub fn role(&mut self, prefix: &str) -> String {
        let role = unique_name(prefix);
        self.run(&format!("CREATE ROLE {role} LOGIN; GRANT CREATE ON SCHEMA public TO {role}"));
        role
    }

    /// The session of a new role that may buy from a dataset, and has these funds.
    pub fn buyer(&mut self, dataset: &str, funds: f64) -> Session {
        let role = self.role("buyer");
        self.run(&format!(
            "SELECT pricing.allow('{dataset}', '{role}'); SELECT pricing.deposit('{role}', {funds})"
        ));
        self.connect(&role)
    }

    /// The same with plain SQL turned on, and the funds as its limit.
    pub fn analyst(&mut self, dataset: &str, funds: f64) -> Session {
        let role = self.buyer(dataset, funds).value("SELECT current_user");
        self.run(&format!("ALTER ROLE {role} SET session_preload_libraries = pg_pricing"));
        let mut session = self.connect(&role);
        session.run(&format!("SET pricing.max_price = {funds}"));
        session
    }

    pub fn load(&self, script: &Path) {
        Server::shared().load(&self.name, script);
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // A failed test's database is kept until its server goes.
        if !std::thread::panicking() {
            Server::shared()
                .connect("postgres", "postgres")
                .run(&format!("DROP DATABASE {} (FORCE)", self.name));
        }
    }
}

impl Deref for Database {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl DerefMut for Database {
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.session
    }
}

/// A connection whose methods panic on an error that was not asked for.
pub struct Session {
    pub client: Client,
    /// None where the caller's own configuration says what becomes of them.
    notices: Option<Receiver<DbError>>,
}

impl Session {
    pub fn open(config: &Config) -> Self {
        Self { client: config.connect(NoTls).expect("the server is up"), notices: None }
    }

    /// The notices that have come since this was last asked.
    pub fn notices(&mut self) -> Vec<String> {
        self.whole_notices().map(|notice| notice.message().to_owned()).collect()
    }

    /// What `pricing.log_statements` has noted under a label, since notices were last asked for.
    pub fn logged_notes(&mut self, label: &str) -> Vec<String> {
        let notes =
            self.whole_notices().filter(|own| own.message() == format!("pg_pricing: {label}"));
        notes.filter_map(|notice| Some(notice.detail()?.to_owned())).collect()
    }

    fn whole_notices(&mut self) -> impl Iterator<Item = DbError> {
        self.notices.iter().flat_map(Receiver::try_iter)
    }

    /// The rules and shortcuts that `pricing.log_statements` has named since this was last asked.
    pub fn logged_labels(&mut self) -> BTreeSet<String> {
        let label =
            |text: String| Some(text.strip_prefix("pg_pricing: ")?.split(':').next()?.to_owned());
        self.notices().into_iter().filter_map(label).collect()
    }

    pub fn try_rows(&mut self, sql: &str) -> Result<Vec<TextRow>, Box<DbError>> {
        let messages = self.client.simple_query(sql).map_err(|error| {
            Box::new(
                error
                    .as_db_error()
                    .unwrap_or_else(|| panic!("{sql}\nlost the server: {error:?}"))
                    .clone(),
            )
        })?;
        let text_row = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).map(str::to_owned)).collect())
            }
            _ => None,
        };
        Ok(messages.iter().filter_map(text_row).collect())
    }

    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<TextRow> {
        match self.try_rows(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}\n{}: {error}", error.code().code()),
        }
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// Each row as psql's unaligned format shows it.
    #[track_caller]
    pub fn lines(&mut self, sql: &str) -> Vec<String> {
        let line = |row: TextRow| {
            row.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>().join("|")
        };
        self.rows(sql).into_iter().map(line).collect()
    }

    #[track_caller]
    pub fn value(&mut self, sql: &str) -> String {
        let mut lines = self.lines(sql);
        assert_eq!(lines.len(), 1, "{sql}");
        lines.remove(0)
    }

    #[track_caller]
    pub fn number(&mut self, sql: &str) -> f64 {
        self.value(sql).parse().expect("the query returns a number")
    }

    #[track_caller]
    pub fn holds(&mut self, condition: &str) -> bool {
        self.value(&format!("SELECT {condition}")) == "t"
    }

    #[track_caller]
    pub fn wait_until(&mut self, condition: &str) {
        for _ in 0..3000 {
            if self.holds(condition) {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        panic!("never came true: {condition}");
    }

    /// The error of a statement that must fail with `state`.
    #[track_caller]
    pub fn fails(&mut self, state: &str, sql: &str) -> DbError {
        match self.try_rows(sql) {
            Ok(rows) => panic!("{sql}\nshould fail with {state}, but returned {rows:?}"),
            Err(error) => {
                assert_eq!(error.code().code(), state, "{sql}\n{error}");
                *error
            }
        }
    }

    /// Puts tables on sale at 100 with a fixed seed, and without a minimum price.
    #[track_caller]
    pub fn sell(&mut self, dataset: &str, tables: &str, neighbors: usize) {
        self.run(&format!(
            "SELECT pricing.create_dataset('{dataset}', {tables});
             SELECT pricing.use_support_pricing('{dataset}', 100, support_size => {neighbors}, seed => 1);
             SELECT pricing.alter_dataset('{dataset}', min_price => 0)",
            tables = literal(&format!("{{{tables}}}")),
        ));
    }

    /// Puts tables on sale under a model, such as `view`. `arguments` follow the dataset's name.
    #[track_caller]
    pub fn sell_by(&mut self, model: &str, dataset: &str, tables: &str, arguments: &str) {
        self.run(&format!(
            "SELECT pricing.create_dataset('{dataset}', {tables}); SELECT pricing.use_{model}_pricing('{dataset}'{arguments})",
            tables = literal(&format!("{{{tables}}}")),
        ));
    }

    /// Puts tables on sale under one of [`MODELS`]. Each has a primary key, or a column `id` that
    /// tells its rows apart. Views select on `id`, or else on the first column.
    #[track_caller]
    pub fn sell_under(&mut self, model: &str, dataset: &str, tables: &str) {
        if model == "support" {
            return self.sell(dataset, tables, 100);
        }
        let list = literal(&format!("{{{tables}}}"));
        let term = match model {
            "view" => {
                "set_view_price(t, ARRAY(SELECT attname::text FROM pg_attribute
                     WHERE attrelid = t AND attnum > 0 AND NOT attisdropped
                     ORDER BY attname <> 'id', attnum LIMIT 1), 1)"
            }
            _ => "set_row_key(t, '{id}')",
        };
        self.run(&format!(
            "SELECT pricing.create_dataset('{dataset}', {list});
             SELECT pricing.{term} FROM unnest({list}::regclass[]) t
             WHERE '{model}' = 'view' OR NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = t AND contype = 'p');
             SELECT pricing.use_{model}_pricing('{dataset}')"
        ));
    }

    #[track_caller]
    pub fn price(&mut self, query: &str) -> f64 {
        self.number(&price_of(query))
    }

    #[track_caller]
    pub fn quote(&mut self, query: &str) -> f64 {
        self.number(&format!("SELECT pricing.quote({})", literal(query)))
    }

    /// Returns the purchase's id.
    #[track_caller]
    pub fn buy(&mut self, query: &str) -> i64 {
        self.number(&format!("SELECT pricing.buy({})", literal(query))) as i64
    }

    /// As json.
    #[track_caller]
    pub fn answer(&mut self, purchase: i64) -> Vec<String> {
        self.lines(&format!("SELECT pricing.answer_json({purchase})"))
    }

    #[track_caller]
    pub fn balance(&mut self) -> f64 {
        self.number("SELECT balance FROM pricing.accounts WHERE buyer_name = current_user")
    }

    #[track_caller]
    pub fn bundle_price(&mut self, queries: &[&str]) -> f64 {
        let queries: Vec<String> = queries.iter().map(|query| literal(query)).collect();
        self.number(&format!("SELECT pricing.price_bundle(ARRAY[{}]::text[])", queries.join(", ")))
    }

    #[track_caller]
    pub fn conflicts(&mut self, query: &str) -> Vec<i32> {
        let ids =
            self.lines(&format!("SELECT * FROM pricing.conflicts({}) ORDER BY 1", literal(query)));
        ids.iter().map(|id| id.parse().expect("an id is an integer")).collect()
    }

    #[track_caller]
    pub fn is_batched(&mut self, query: &str) -> bool {
        !self.uses_method(query, "per_neighbor")
    }

    /// Whether `explain_price` names the method for some part of the price.
    #[track_caller]
    pub fn uses_method(&mut self, query: &str, method: &str) -> bool {
        let query = literal(query);
        self.holds(&format!(
            "EXISTS (SELECT FROM pricing.explain_price({query}) WHERE method = '{method}')"
        ))
    }
}

/// The statement that prices a query.
pub fn price_of(query: &str) -> String {
    format!("SELECT pricing.price_query({})", literal(query))
}
