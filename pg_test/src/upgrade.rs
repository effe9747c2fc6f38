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
    /// Stops it, and returns a server of the PostgreSQL under test that has its databases.
    pub fn upgraded(self) -> Self {
        let server = Self::create();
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
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
        new.control("start");
        server
    }
}
