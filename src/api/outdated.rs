//! The symbols that the catalog of 0.1.0 names for functions that have gained arguments since.
//! Each only says that the extension needs an update.

use pgrx::pg_extern;

use crate::pg::entry;

macro_rules! outdated {
    ($($name:ident),*) => {$(
        #[pg_extern(sql = false)]
        fn $name() {
            entry(|| Ok(()));
        }
    )*};
}

outdated!(alter_dataset, price_query, quote, buy, use_tuple_pricing);
