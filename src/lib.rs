//! Prices SQL queries by the information they disclose.
//! docs/architecture.md describes how the modules fit together.

#[macro_use]
mod pg;

mod acquire;
mod api;
mod catalog;
mod market;
mod models;
mod query;
mod solver;

pgrx::pg_module_magic!(name, version);

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::init(&market::plain::PlainSql);
}

// The install script is these files, in this order.
pgrx::extension_sql_file!("../sql/catalog.sql", name = "catalog", bootstrap);
pgrx::extension_sql_file!("../sql/market.sql", name = "market");
pgrx::extension_sql_file!("../sql/functions.sql", name = "functions");
pgrx::extension_sql_file!("../sql/triggers.sql", name = "triggers");
pgrx::extension_sql_file!("../sql/places.sql", name = "places", requires = ["market"]);
pgrx::extension_sql_file!("../sql/views.sql", name = "views", requires = ["market", "functions"]);

pgrx::extension_sql_file!("../sql/models/support.sql", name = "support", requires = ["views"]);
pgrx::extension_sql_file!("../sql/models/views.sql", name = "view_pricing", requires = ["views"]);
pgrx::extension_sql_file!("../sql/models/lineage.sql", name = "lineage");
pgrx::extension_sql_file!("../sql/models/rows.sql", name = "rows", requires = ["views"]);
pgrx::extension_sql_file!(
    "../sql/models/provenance.sql",
    name = "provenance",
    requires = ["views"]
);
pgrx::extension_sql_file!("../sql/models/tuples.sql", name = "tuples", requires = ["views"]);

pgrx::extension_sql_file!("../sql/datasets.sql", name = "datasets", requires = ["support", "rows"]);
pgrx::extension_sql_file!("../sql/measures.sql", name = "measures");
pgrx::extension_sql_file!("../sql/acquisition.sql", name = "acquisition", requires = ["views"]);
pgrx::extension_sql_file!("../sql/storefront.sql", name = "storefront", requires = ["acquisition"]);
pgrx::extension_sql_file!("../sql/grants.sql", name = "grants", finalize);
