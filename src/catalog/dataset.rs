//! Datasets and the tables in them.

use std::rc::Rc;

use super::{Amount, watch, write, write_returning};
use crate::pg::{Oid, Param, Result, Role, Row, SqlState, Table};

pub struct Dataset {
    pub id: i32,
    pub name: String,
    /// None until the seller sets it: the model then supplies one.
    pub min_price: Option<Amount>,
    /// In the order that the seller named them.
    pub members: Vec<Member>,
}

#[derive(Clone)]
pub struct Member {
    pub id: i32,
    pub table: Rc<Table>,
}

impl Dataset {
    pub fn create(name: &str, tables: &[Table]) -> Result<()> {
        let insert =
            sql!("INSERT INTO pricing.dataset (name) VALUES ($1) ON CONFLICT DO NOTHING RETURNING id");
        let [id] = write_returning(&insert, &[Param::Text(name)], |row| row.int(0))[..] else {
            return Err(SqlState::InvalidArgument.error(format!("dataset \"{name}\" already exists")));
        };
        let insert = sql!(
            "INSERT INTO pricing.member (dataset, relation) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id"
        );
        for table in tables {
            if write_returning(&insert, &[Param::Int(id), Param::Oid(table.oid)], |_| ()).is_empty() {
                return Err(SqlState::InvalidArgument.error(format!("table {table} is already in a dataset")));
            }
        }
        Ok(())
    }

    pub fn named(name: &str) -> Result<Self> {
        let query = sql!("SELECT id, name, min_price FROM pricing.dataset WHERE name = $1");
        let found = query.with(&[Param::Text(name)]).first(Self::from_row);
        found
            .ok_or_else(|| SqlState::InvalidArgument.error(format!("dataset \"{name}\" does not exist")))?
            .with_members()
    }

    pub fn containing(table: Oid) -> Result<Option<Self>> {
        let query = sql!(
            "SELECT id, name, min_price FROM pricing.dataset
             WHERE id = (SELECT dataset FROM pricing.member WHERE relation = $1::regclass)"
        );
        query.with(&[Param::Oid(table)]).first(Self::from_row).map(Self::with_members).transpose()
    }

    fn from_row(row: Row) -> Self {
        let min_price = row.cell(2).text().and_then(|text| Amount::parse(&text));
        Self { id: row.int(0), name: row.text(1), min_price, members: Vec::new() }
    }

    fn with_members(mut self) -> Result<Self> {
        let query = sql!("SELECT id, relation::oid FROM pricing.member WHERE dataset = $1 ORDER BY id");
        let rows = query.with(&[Param::Int(self.id)]).map(|row| (row.int(0), row.oid(1)));
        // A table may have been dropped since the snapshot was taken.
        self.members = rows
            .into_iter()
            .filter_map(|(id, oid)| Some(Member { id, table: Table::open(oid)?.into() }))
            .collect();
        match self.members.is_empty() {
            true => {
                Err(SqlState::WrongState
                    .error(format!("the tables of dataset \"{}\" were dropped", self.name)))
            }
            false => Ok(self),
        }
    }

    /// The owner of the tables. It is not stored, so REASSIGN OWNED moves a dataset too.
    pub fn seller(&self) -> Result<Role> {
        let first = &self.members[0].table;
        match self.members.iter().find(|member| member.table.owner != first.owner) {
            None => Ok(first.owner),
            Some(other) => Err(SqlState::WrongState
                .error(format!("the tables of dataset \"{}\" have different owners", self.name))
                .detail(format!(
                    "{first} belongs to {}, and {} to {}.",
                    first.owner, other.table, other.table.owner
                ))
                .hint("Give them one owner with ALTER TABLE.")),
        }
    }

    pub fn is_sold_by(&self, role: Role) -> bool {
        self.members.iter().all(|member| role.acts_for(member.table.owner))
    }

    pub fn member(&self, table: Oid) -> Option<&Member> {
        self.members.iter().find(|member| member.table.oid == table)
    }

    /// Waits for other changes to the dataset, and holds off new ones until the transaction ends.
    pub fn lock(&self) {
        // An update, so that a transaction with an older snapshot fails to lock it.
        write(&sql!("UPDATE pricing.dataset SET name = name WHERE id = $1"), &[Param::Int(self.id)]);
    }

    pub fn set_min_price(&self, min_price: Amount) {
        let update = sql!("UPDATE pricing.dataset SET min_price = $2::numeric WHERE id = $1");
        write(&update, &[Param::Int(self.id), Param::Text(&min_price.to_string())]);
    }

    pub fn delete(&self) {
        for member in &self.members {
            watch::stop(&member.table);
            super::support::drop_rows(member);
        }
        write(&sql!("DELETE FROM pricing.dataset WHERE id = $1"), &[Param::Int(self.id)]);
    }
}
