//! What the server tests and the benchmark share. None of it uses the
//! extension's code: it talks to a server as any client would.

pub mod answers;
pub mod data;
pub mod database;
pub mod everyday;
pub mod generate;
pub mod oracle;
pub mod skips;
mod syntax;
pub mod thrifty;
pub mod tpch;
mod upgrade;

pub use database::{Database, MODELS, Server, Session};
pub use skips::{server_has, skipped_without};
