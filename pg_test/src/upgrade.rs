//! Takes a server of an older PostgreSQL through `pg_upgrade`.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Server;
use crate::database::output_of;

/// What `pg_upgrade` wants beside the programs that a server has.
const PROGRAMS: [&str; 8] = [
    "pg_upgrade",
    "pg_controldata",
    "pg_resetwal",
    "pg_dump",
    "pg_dumpall",
    "pg_restore",
    "psql",
    "vacuumdb",
];

/// A server's own copy of the programs, which finds its copy of the extension.
struct Installation<'a> {
    server: &'a Server,
    programs: PathBuf,
}

impl<'a> Installation<'a> {
    fn of(server: &'a Server) -> Self {
        let source = output_of(Command::new(&server.pg_config).arg("--bindir"));
        let programs = PathBuf::from(format!("{}/install{source}", server.directory));
        // One that is shared has them all.
        for name in PROGRAMS.into_iter().filter(|name| !programs.join(name).exists()) {
            std::fs::copy(Path::new(&source).join(name), programs.join(name))
                .expect("PostgreSQL has it");
        }
        Self { server, programs }
    }

    /// None of them runs as root.
    fn command(&self, name: &str) -> Command {
        let folder = std::fs::metadata(&self.server.directory).expect("the server has a folder");
        let mut command = Command::new(self.programs.join(name));
        command.uid(folder.uid()).current_dir(&self.server.directory).env_remove("PGHOST");
        command
    }

    fn control(&self, action: &str) {
        output_of(
            self.command("pg_ctl").args(["--wait", "--pgdata", "data", "--log", "log", action]),
        );
    }
}

impl Server {
    /// PostgreSQL 15.20 gives every column an option that 18.6 refuses, so that no table at all
    /// could go from the one to the other.
    fn forget_options_unknown_to(&self, other: &Self) {
        let has_option = "attoptions::text LIKE '{pg_attver=%'";
        let is_known = format!("EXISTS (SELECT FROM pg_attribute WHERE {has_option})");
        if other.connect("postgres", "postgres").holds(&is_known) {
            return;
        }
        let databases = "SELECT datname FROM pg_database WHERE datallowconn";
        for database in self.connect("postgres", "postgres").lines(databases) {
            self.connect(&database, "postgres")
                .run(&format!("UPDATE pg_attribute SET attoptions = NULL WHERE {has_option}"));
        }
    }

    /// Stops it, and returns a server of the PostgreSQL under test that has its databases.
    pub fn upgraded(self) -> Self {
        let server = Self::create();
        self.forget_options_unknown_to(&server);
        let (old, new) = (Installation::of(&self), Installation::of(&server));
        old.control("stop");
        new.control("stop");
        let mut upgrade = new.command("pg_upgrade");
        upgrade.args([
            "--username",
            "postgres",
            "--no-sync",
            "--new-datadir",
            "data",
            "--old-datadir",
        ]);
        upgrade.arg(format!("{}/data", self.directory)).arg("--old-bindir").arg(&old.programs);
        let output = upgrade.output().expect("pg_upgrade starts");
        let logs = "grep -rh -A3 ERROR data/pg_upgrade_output.d || true";
        assert!(
            output.status.success(),
            "{}{}",
            String::from_utf8_lossy(&output.stdout),
            output_of(Command::new("sh").current_dir(&server.directory).args(["-c", logs]))
        );
        new.control("start");
        server
    }
}
