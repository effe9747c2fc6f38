//! Whose definitions may take part in work on a seller's tables.

use std::cell::OnceCell;

use serde::{Deserialize, Serialize};

use super::rights::without_rights;
use super::{Error, Object, Oid, Role, SqlState, Table, with_fixed_settings};

#[derive(Clone, Serialize, Deserialize)]
pub struct Trust {
    pub sellers: Vec<Role>,
    /// The caller, unless they act for all of the sellers.
    pub buyer: Option<Role>,
    pub tables: Vec<Oid>,
    #[serde(skip)]
    parts_of_tables: OnceCell<Vec<Object>>,
}

impl Trust {
    pub fn new(sellers: Vec<Role>, caller: Role, tables: Vec<Oid>) -> Self {
        let buyer = sellers.iter().any(|seller| !caller.acts_for(*seller)).then_some(caller);
        Self { sellers, buyer, tables, parts_of_tables: OnceCell::new() }
    }

    /// A superuser, a seller, or a role whose types or functions a seller has built a table from.
    pub fn trusts(&self, owner: Role) -> bool {
        let is_supplier = || self.parts_of_tables().iter().any(|part| part.owner() == Some(owner));
        self.is_insider(owner) || !self.is_buyers(owner) && is_supplier()
    }

    /// With a second seller, the first one's code would get to see the second one's data.
    pub fn trusts_code_of(&self, owner: Role) -> bool {
        owner.is_superuser() || self.sellers.len() == 1 && self.trusts(owner)
    }

    /// Whether the buyer can alter what this role owns, and a seller has no say in that.
    pub fn is_buyers(&self, owner: Role) -> bool {
        self.buyer.is_some_and(|buyer| buyer.is_member_of(owner)) && !self.is_insider(owner)
    }

    fn is_insider(&self, role: Role) -> bool {
        role.is_superuser() || self.sellers.iter().any(|seller| role.acts_for(*seller))
    }

    /// What the sellers have built their tables from. Few queries need to look it up.
    pub fn parts_of_tables(&self) -> &[Object] {
        self.parts_of_tables.get_or_init(|| {
            let is_sold = |table: &Table| self.sellers.contains(&table.owner);
            let tables = self.tables.iter().filter_map(|oid| Table::open(*oid)).filter(is_sold);
            without_rights(|| {
                with_fixed_settings(|| {
                    Object::with_parts(tables.map(|table| Object::table(table.oid)))
                })
            })
        })
    }

    pub fn refusal(object: Object) -> Error {
        let error =
            SqlState::NotAllowed.error(format!("{object} is not allowed in a priced query"));
        match object.owner().and_then(Role::name) {
            Some(owner) => error.detail(format!(
                "It belongs to {owner}, who is neither the one seller nor a superuser."
            )),
            None => error.detail("It does not exist."),
        }
    }
}
