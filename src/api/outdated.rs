//! For the functions that have gained arguments since 0.1.0.

use pgrx::pg_extern;

use crate::pg::ddl::{Event, event_trigger};
use crate::pg::{Call, entry};

#[pg_extern(sql = false)]
fn before_grant(call: Call) {
    event_trigger(call, Event::update_signatures);
}

/// The symbols that the old catalog names. Each only says that the extension needs an update.
macro_rules! outdated {
    ($($name:ident),*) => {$(
        #[pg_extern(sql = false)]
        fn $name() {
            entry(|| Ok(()));
        }
    )*};
}

outdated!(deposit, withdraw, alter_dataset, price_query, quote, buy, use_tuple_pricing);
outdated!(recommend, buy_recommendation, create_dataset, use_support_pricing);
