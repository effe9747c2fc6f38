//! Prices SQL queries by the information they disclose.
//! docs/architecture.md describes how the modules fit together.

#[macro_use]
mod pg;

mod acquire;
mod api;
mod catalog;
mod lineage;
mod market;
mod models;
mod query;
mod solver;

pgrx::pg_module_magic!(name, version);

pgrx::extension_sql_file!("../sql/catalog.sql", name = "catalog", bootstrap);
pgrx::extension_sql_file!("../sql/support.sql", name = "support");
pgrx::extension_sql_file!("../sql/market.sql", name = "market");
pgrx::extension_sql_file!("../sql/view_pricing.sql", name = "view_pricing");
pgrx::extension_sql_file!("../sql/row_pricing.sql", name = "row_pricing");
pgrx::extension_sql_file!("../sql/tracing.sql", name = "tracing");
pgrx::extension_sql_file!("../sql/coupons.sql", name = "coupons");
pgrx::extension_sql_file!("../sql/triggers.sql", name = "triggers", requires = ["support", "market"]);
pgrx::extension_sql_file!("../sql/functions.sql", name = "functions");
pgrx::extension_sql_file!(
    "../sql/views.sql",
    name = "views",
    requires = ["support", "market", "functions", "view_pricing", "row_pricing"]
);
pgrx::extension_sql_file!("../sql/measures.sql", name = "measures");
pgrx::extension_sql_file!("../sql/acquisition.sql", name = "acquisition", requires = ["views"]);
pgrx::extension_sql_file!("../sql/grants.sql", name = "grants", finalize);
