//! Counts for one day (UTC) that all of a server's sessions share, and that no rollback undoes.
//!
//!     pg_stat_tmp/pg_pricing/<day>/<database>_<catalog>/<name>     four bytes
//!
//! Each is a file, since a read-only transaction and a standby can write no table, and a library
//! that is not preloaded has next to no shared memory. `pg_stat_tmp` is where PostgreSQL has
//! extensions keep such files: backups leave it out, and a restart leaves it alone. Nothing is
//! flushed, so a crash of the whole machine may lose the last counts.
//!
//! The first count of a day removes those of the days before.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use pgrx::{PgSqlErrorCode, pg_sys};

use super::{Error, Result, SqlState, Table, check_interrupts};

/// A backend works in the data directory, and its umask is the one for the files there.
const ROOT: &str = "pg_stat_tmp/pg_pricing";

/// One that has been added to a count.
pub struct Counted(PathBuf);

/// Adds one to today's count of this name, unless it has reached the limit.
pub fn add(name: &str, limit: u32) -> Result<Option<Counted>> {
    let attempt = || {
        let path = folder(today()).join(name);
        let was_below = change(&path, |count| (count < limit).then(|| count + 1))?;
        Ok(was_below.then_some(Counted(path)))
    };
    let mut outcome: io::Result<_> = attempt();
    // The folder may be missing twice, if midnight comes in between.
    for _ in 0..2 {
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            outcome = start_day(today()).and_then(|()| attempt());
        }
    }
    outcome.map_err(failure)
}

impl Counted {
    /// Takes it off the day that it was added to. If that fails, it stays counted.
    pub fn undo(self) {
        drop(change(&self.0, |count| count.checked_sub(1)));
    }
}

/// Today's counts, with their names.
pub fn list() -> Result<Vec<(String, u32)>> {
    let read = |entry: io::Result<fs::DirEntry>| {
        check_interrupts();
        let entry = entry?;
        let count = lock_and_read(&File::open(entry.path())?, File::lock_shared)?;
        Ok((entry.file_name().to_string_lossy().into_owned(), count))
    };
    match fs::read_dir(folder(today())).and_then(|entries| entries.map(read).collect()) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        outcome => outcome.map_err(failure),
    }
}

/// By the clock, since a transaction can stay open for days.
fn today() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / u64::from(pg_sys::SECS_PER_DAY)
}

/// An extension that is dropped and created again reuses its ids, but has other tables.
fn folder(day: u64) -> PathBuf {
    let catalog = Table::in_catalog("dataset").expect("the extension is installed").oid;
    // SAFETY: it is set once, when the session starts.
    let database = unsafe { pg_sys::MyDatabaseId };
    format!("{ROOT}/{day}/{}_{}", database.to_u32(), catalog.to_u32()).into()
}

fn start_day(day: u64) -> io::Result<()> {
    fs::create_dir_all(folder(day))?;
    for entry in fs::read_dir(ROOT)?.flatten() {
        if entry.file_name().to_string_lossy().parse().is_ok_and(|other: u64| other < day) {
            // Another session may be doing the same.
            drop(fs::remove_dir_all(entry.path()));
        }
    }
    Ok(())
}

/// Whether `new` gave another count. The lock ends with the file, or with the process.
fn change(path: &Path, new: impl FnOnce(u32) -> Option<u32>) -> io::Result<bool> {
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    let Some(count) = new(lock_and_read(&file, File::lock)?) else { return Ok(false) };
    file.write_all_at(&count.to_le_bytes(), 0).map(|()| true)
}

/// The wait answers no cancel, but a lock is held for only one read and one write.
fn lock_and_read(file: &File, lock: fn(&File) -> io::Result<()>) -> io::Result<u32> {
    while let Err(error) = lock(file) {
        if error.kind() != ErrorKind::Interrupted {
            return Err(error);
        }
    }
    let mut bytes = [0; 4];
    match file.read_exact_at(&mut bytes, 0) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
        outcome => outcome.map(|()| u32::from_le_bytes(bytes)),
    }
}

fn failure(error: io::Error) -> Error {
    SqlState::Server(PgSqlErrorCode::ERRCODE_IO_ERROR as i32)
        .error(format!("could not access the counts of quotes in \"{ROOT}\": {error}"))
}
