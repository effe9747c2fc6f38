//! Datasets and the tables in them.

use std::rc::Rc;

use super::{Amount, Party, write, write_returning};
use crate::pg::{Function, Oid, Param, Result, Role, Row, SqlState, Table};

/// Until the seller sets one. The view `pricing.datasets` knows it too.
const DEFAULT_FLOOR: f64 = 0.5;
const DEFAULT_QUOTES_PER_DAY: i32 = 10_000;

pub struct Dataset {
    pub id: i32,
    pub name: String,
    model: Option<String>,
    /// The kind of history that it keeps of each buyer, in the words of its model.
    pub history: String,
    /// None until the seller sets it: the model then supplies one.
    pub min_price: Option<Amount>,
    /// The share of the worth of what an answer shows that it costs at least. 0 is no floor.
    pub floor: f64,
    /// In the order that the seller named them.
    pub members: Vec<Member>,
}

/// New values for a dataset's settings. None leaves one as it is.
pub struct Alteration<'a> {
    pub min_price: Option<Amount>,
    pub quotes: Option<&'a str>,
    pub floor: Option<f64>,
    /// -1 lifts the limit.
    pub quotes_per_day: Option<i32>,
}

/// What a seller has granted a role.
pub struct Terms {
    pub is_allowed: bool,
    pub has_ceiling_quotes: bool,
    /// None if there is no limit.
    pub quotes_per_day: Option<u32>,
}

#[derive(Clone)]
pub struct Member {
    pub id: i32,
    pub table: Rc<Table>,
}

impl Dataset {
    pub fn create(name: &str, tables: &[Table]) -> Result<()> {
        let insert = sql!(
            "INSERT INTO pricing.dataset (name, floor, quotes_per_day) VALUES ($1, NULL, $2)
             ON CONFLICT DO NOTHING RETURNING id"
        );
        let values = [Param::Text(name), Param::Int(DEFAULT_QUOTES_PER_DAY)];
        let [id] = write_returning(&insert, &values, |row| row.int(0))[..] else {
            return Err(
                SqlState::InvalidArgument.error(format!("dataset \"{name}\" already exists"))
            );
        };
        let insert = sql!(
            "INSERT INTO pricing.member (dataset, relation) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id"
        );
        for table in tables {
            if write_returning(&insert, &[Param::Int(id), Param::Oid(table.oid)], |_| ()).is_empty()
            {
                return Err(SqlState::InvalidArgument
                    .error(format!("table {table} is already in a dataset")));
            }
        }
        Ok(())
    }

    pub fn named(name: &str) -> Result<Self> {
        let query = sql!(
            "SELECT id, name, min_price, model, history, floor::float8 FROM pricing.dataset WHERE name = $1"
        );
        let found = query.with(&[Param::Text(name)]).first(Self::from_row);
        found
            .ok_or_else(|| {
                SqlState::InvalidArgument.error(format!("dataset \"{name}\" does not exist"))
            })?
            .with_members()
    }

    pub fn with_id(id: i32) -> Result<Option<Self>> {
        let query = sql!(
            "SELECT id, name, min_price, model, history, floor::float8 FROM pricing.dataset WHERE id = $1"
        );
        query.with(&[Param::Int(id)]).first(Self::from_row).map(Self::with_members).transpose()
    }

    pub fn containing(table: Oid) -> Result<Option<Self>> {
        let query = sql!(
            "SELECT id, name, min_price, model, history, floor::float8 FROM pricing.dataset
             WHERE id = (SELECT dataset FROM pricing.member WHERE relation = $1::regclass)"
        );
        query.with(&[Param::Oid(table)]).first(Self::from_row).map(Self::with_members).transpose()
    }

    fn from_row(row: Row) -> Self {
        let min_price = row.cell(2).text().and_then(|text| Amount::parse(&text));
        let (model, history) = (row.cell(3).text(), row.text(4));
        let floor = match row.cell(5).is_null() {
            true if min_price == Some(Amount::ZERO) => 0.0,
            true => DEFAULT_FLOOR,
            false => row.double(5),
        };
        let (id, name) = (row.int(0), row.text(1));
        Self { id, name, model, history, min_price, floor, members: Vec::new() }
    }

    fn with_members(mut self) -> Result<Self> {
        let query =
            sql!("SELECT id, relation::oid FROM pricing.member WHERE dataset = $1 ORDER BY id");
        let rows = query.with(&[Param::Int(self.id)]).map(|row| (row.int(0), row.oid(1)));
        // A table may have been dropped since the snapshot was taken.
        self.members = rows
            .into_iter()
            .filter_map(|(id, oid)| Some(Member { id, table: Table::open(oid)?.into() }))
            .collect();
        match self.members.is_empty() {
            true => Err(SqlState::WrongState
                .error(format!("the tables of dataset \"{}\" were dropped", self.name))),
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

    pub fn is_under(&self, model: &str) -> bool {
        self.model.as_deref() == Some(model)
    }

    pub fn is_sold_by(&self, role: Role) -> bool {
        self.members.iter().all(|member| role.acts_for(member.table.owner))
    }

    pub fn ids_sold_by(role: Role) -> Vec<i32> {
        let query = sql!(
            "SELECT dataset FROM pricing.member JOIN pg_class ON oid = relation
             GROUP BY dataset HAVING bool_and(pg_has_role($1, relowner, 'USAGE'))"
        );
        query.with(&[Param::Oid(role.oid())]).map(|row| row.int(0))
    }

    pub fn table_ids(&self) -> Vec<Oid> {
        self.members.iter().map(|member| member.table.oid).collect()
    }

    pub fn member(&self, table: Oid) -> Option<&Member> {
        self.members.iter().find(|member| member.table.oid == table)
    }

    /// Waits for other changes to the dataset, and holds off new ones until the transaction ends.
    pub fn lock(&self) {
        // An update, so that a transaction with an older snapshot fails to lock it.
        write(
            &sql!("UPDATE pricing.dataset SET name = name WHERE id = $1"),
            &[Param::Int(self.id)],
        );
    }

    /// Keeps the model and the buyers' histories in place until the transaction ends.
    pub fn hold(&self) {
        write(
            &sql!("SELECT FROM pricing.dataset WHERE id = $1 FOR KEY SHARE"),
            &[Param::Int(self.id)],
        );
    }

    /// Changes whenever the seller changes anything about the dataset.
    pub fn version(&self) -> Option<String> {
        sql!("SELECT xmin FROM pricing.dataset WHERE id = $1")
            .with(&[Param::Int(self.id)])
            .first(|row| row.text(0))
    }

    /// Waits for the purchases that [`Self::hold`] it, and holds off new ones until
    /// the transaction ends.
    pub fn stop_sales(&self) {
        write(
            &sql!("SELECT FROM pricing.dataset WHERE id = $1 FOR UPDATE"),
            &[Param::Int(self.id)],
        );
    }

    pub fn alter(&self, new: &Alteration) {
        let update = sql!(
            "UPDATE pricing.dataset
             SET min_price = coalesce($2::numeric, min_price), quotes = coalesce($3, quotes),
                 floor = coalesce($4::numeric, floor),
                 quotes_per_day = nullif(coalesce($5::int, quotes_per_day), -1)
             WHERE id = $1"
        );
        let min_price = new.min_price.map(|amount| amount.to_string());
        let floor = new.floor.map(|share| share.to_string());
        let quotes_per_day = new.quotes_per_day.map(|count| count.to_string());
        write(
            &update,
            &[
                Param::Int(self.id),
                Param::optional(min_price.as_deref()),
                Param::optional(new.quotes),
                Param::optional(floor.as_deref()),
                Param::optional(quotes_per_day.as_deref()),
            ],
        );
    }

    pub fn set_model(&self, model: &str, history: &str) {
        let update = sql!("UPDATE pricing.dataset SET model = $2, history = $3 WHERE id = $1");
        write(&update, &[Param::Int(self.id), Param::Text(model), Param::Text(history)]);
    }

    pub fn set_allowed(&self, buyer: Party, is_allowed: bool) {
        let change = match is_allowed {
            true => sql!("INSERT INTO pricing.allowance VALUES ($1, $2) ON CONFLICT DO NOTHING"),
            false => sql!("DELETE FROM pricing.allowance WHERE dataset = $1 AND party = $2"),
        };
        write(&change, &[Param::Int(self.id), buyer.param()]);
    }

    pub fn terms(&self, role: Role) -> Terms {
        let query = sql!(
            "SELECT EXISTS (SELECT FROM pricing.allowance JOIN pricing.identity USING (party)
                            WHERE dataset = $1 AND pg_has_role($2, role::oid, 'MEMBER')),
                    EXISTS (SELECT FROM pricing.dataset WHERE id = $1 AND quotes = 'ceiling'),
                    (SELECT quotes_per_day FROM pricing.dataset WHERE id = $1)"
        );
        query.with(&[Param::Int(self.id), Param::Oid(role.oid())]).only(|row| Terms {
            is_allowed: row.bool(0),
            has_ceiling_quotes: row.bool(1),
            quotes_per_day: row.cell(2).as_integer().map(|count| count as u32),
        })
    }

    pub fn set_admitted(&self, function: &Function, is_admitted: bool) {
        let change = match is_admitted {
            true => {
                sql!("INSERT INTO pricing.admitted_function VALUES ($1, $2) ON CONFLICT DO NOTHING")
            }
            false => {
                sql!("DELETE FROM pricing.admitted_function WHERE dataset = $1 AND signature = $2")
            }
        };
        write(&change, &[Param::Int(self.id), Param::Text(&function.signature())]);
    }

    /// The signatures of the functions that the seller lets queries call.
    pub fn admitted(&self) -> Vec<String> {
        let query = sql!("SELECT signature FROM pricing.admitted_function WHERE dataset = $1");
        query.with(&[Param::Int(self.id)]).map(|row| row.text(0))
    }

    pub fn delete(&self) {
        write(&sql!("DELETE FROM pricing.dataset WHERE id = $1"), &[Param::Int(self.id)]);
    }
}
