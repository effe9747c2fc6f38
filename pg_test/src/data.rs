//! Public data sets, which are not part of the project. Each is a folder with
//! a `load.sql` and files of one query a line.

use std::path::{Path, PathBuf};

use crate::database::project_root;
use crate::skips::skip;

/// Where the sets are: `PG_PRICING_DATA`, or else `data` in the project.
pub fn root() -> PathBuf {
    std::env::var_os("PG_PRICING_DATA").map_or(project_root().join("data"), PathBuf::from)
}

pub fn folder(set: &str) -> Option<PathBuf> {
    folder_in(&root(), set)
}

pub fn folder_in(root: &Path, set: &str) -> Option<PathBuf> {
    let folder = root.join(set).canonicalize().ok();
    if folder.is_none() {
        skip(&format!("the data set \"{set}\" is not in {}", root.display()));
    }
    folder
}

pub fn queries(file: &Path) -> Vec<String> {
    let text =
        std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    text.lines().filter(|line| !line.trim().is_empty()).map(str::to_owned).collect()
}
