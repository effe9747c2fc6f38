//! Prices SQL queries by the information they disclose.
//! docs/architecture.md describes how the modules fit together.

#[macro_use]
mod pg;

mod api;
mod catalog;
mod market;
mod models;
mod query;

pgrx::pg_module_magic!(name, version);

pgrx::extension_sql_file!("../sql/catalog.sql", name = "catalog", bootstrap);
pgrx::extension_sql_file!("../sql/triggers.sql", name = "triggers");
pgrx::extension_sql_file!("../sql/functions.sql", name = "functions");
pgrx::extension_sql_file!("../sql/views.sql", name = "views");
