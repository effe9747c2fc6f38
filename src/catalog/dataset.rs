//! Datasets and the tables in them.

use std::rc::Rc;

use super::alias::Aliases;
use super::plan::Plan;
use super::{Amount, offer, place, write, write_returning};
use crate::pg::{
    Busy, Function, Oid, Param, Result, Role, Row, Sql, SqlState, Table, hash_text_in,
};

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
    /// `create_dataset` has found it bare, so its seller takes it for a new one.
    pub is_revived: bool,
    pub shows_queries: bool,
    pub plan: Option<Plan>,
    /// The tables that it has now, in the order that the seller named them.
    pub members: Vec<Member>,
}

/// New values for a dataset's settings. None leaves one as it is.
pub struct Alteration<'a> {
    pub min_price: Option<Amount>,
    pub quotes: Option<&'a str>,
    pub floor: Option<f64>,
    /// -1 lifts the limit.
    pub quotes_per_day: Option<i32>,
    /// An empty one removes it.
    pub description: Option<String>,
    pub shows_queries: Option<bool>,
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
    pub aliases: Rc<Aliases>,
    /// Its imprint has yet to be matched with its rows.
    pub is_imprinted: bool,
    slots: Vec<i32>,
    next_slot: i32,
}

impl Member {
    /// A number that a column keeps when others come and go.
    pub fn slot(&self, position: usize) -> i32 {
        let later = || self.next_slot + (position - self.slots.len()) as i32;
        self.slots.get(position).copied().unwrap_or_else(later)
    }

    pub fn position_of(&self, slot: i32) -> Option<usize> {
        (0..self.table.attributes.len()).find(|position| self.slot(*position) == slot)
    }

    /// With the aliases that it has now.
    pub fn reloaded(&self) -> Self {
        Self::list(&sql!("id = $1"), Param::Int(self.id)).pop().unwrap_or_else(|| self.clone())
    }

    fn list(condition: &Sql, param: Param) -> Vec<Self> {
        Self::list_by(condition, param, Table::open)
    }

    fn list_by(
        condition: &Sql,
        param: Param,
        mut open: impl FnMut(Oid) -> Option<Table>,
    ) -> Vec<Self> {
        let query = sql!(
            "SELECT id, relation::oid, slots, next_slot, alias_buckets, EXISTS (SELECT FROM pricing.imprint WHERE member = id AND facet >= 0)
             FROM pricing.member
             WHERE {condition} AND relation IS NOT NULL ORDER BY id",
            condition
        );
        let rows = query
            .with(&[param])
            .map(|row| (row.int(0), row.oid(1), row.ints(2), row.int(3), row.int(4), row.bool(5)));
        // A table may have been dropped since the snapshot was taken.
        let member = |(id, oid, slots, next_slot, buckets, is_imprinted)| {
            let (table, aliases) = (open(oid)?.into(), Aliases::new(id, buckets).into());
            Some(Self { id, table, aliases, is_imprinted, slots, next_slot })
        };
        rows.into_iter().filter_map(member).collect()
    }
}

impl Dataset {
    pub fn create(name: &str, tables: &[Table]) -> Result<()> {
        let insert = sql!(
            "INSERT INTO pricing.dataset (name, floor, quotes_per_day, encoding)
             VALUES ($1, NULL, $2, coalesce((SELECT encoding FROM pricing.dataset LIMIT 1), getdatabaseencoding()))
             ON CONFLICT DO NOTHING RETURNING id"
        );
        let values = [Param::Text(name), Param::Int(DEFAULT_QUOTES_PER_DAY)];
        let [id] = write_returning(&insert, &values, |row| row.int(0))[..] else {
            return Err(
                SqlState::InvalidArgument.error(format!("dataset \"{name}\" already exists"))
            );
        };
        tables.iter().try_for_each(|table| place::add(id, table))
    }

    pub fn named(name: &str) -> Result<Self> {
        Self::even_if_bare(name)?.unless_bare()
    }

    /// A *bare* dataset has lost all of its tables, and so has no members.
    pub fn even_if_bare(name: &str) -> Result<Self> {
        let missing =
            || SqlState::InvalidArgument.error(format!("dataset \"{name}\" does not exist"));
        Self::find(&sql!("name = $1"), Param::Text(name))
            .map(Self::with_members)
            .ok_or_else(missing)
    }

    /// It may be bare.
    pub fn with_id(id: i32) -> Option<Self> {
        Self::find(&sql!("id = $1"), Param::Int(id)).map(Self::with_members)
    }

    pub fn containing(table: Oid) -> Result<Option<Self>> {
        Self::of_table(table).map(|own| own.with_members().unless_bare()).transpose()
    }

    /// The same for a buyer, who holds locks on the tables that they read. It leaves out the others
    /// that DDL is at work on, and returns their ids. It keeps no lock on the rest.
    pub fn glancing_at(table: Oid) -> Result<Option<(Self, Vec<Oid>)>> {
        let Some(dataset) = Self::of_table(table) else { return Ok(None) };
        let mut busy = Vec::new();
        let members = Member::list_by(&sql!("dataset = $1"), Param::Int(dataset.id), |oid| {
            Table::glance(oid).map_err(|Busy| busy.push(oid)).ok()?
        });
        Ok(Some((Self { members, ..dataset }.unless_bare()?, busy)))
    }

    /// The dataset of a table, as if that were its only one. It locks no other.
    pub fn narrowed_to(table: Oid) -> Option<Self> {
        let members = Member::list(&sql!("relation = $1::regclass"), Param::Oid(table));
        Self::of_table(table).filter(|_| !members.is_empty()).map(|own| Self { members, ..own })
    }

    fn of_table(table: Oid) -> Option<Self> {
        let condition =
            sql!("id = (SELECT dataset FROM pricing.member WHERE relation = $1::regclass)");
        Self::find(&condition, Param::Oid(table))
    }

    fn find(condition: &Sql, param: Param) -> Option<Self> {
        let query = sql!(
            "SELECT id, name, min_price, model, history, floor::float8, is_revived, pg_char_to_encoding(encoding), shows_queries,
                    monthly_cap, monthly_credit, trial_credit
             FROM pricing.dataset WHERE {condition}",
            condition
        );
        query.with(&[param]).first(Self::from_row)
    }

    fn from_row(row: Row) -> Self {
        let min_price = row.cell(2).text().and_then(|text| Amount::parse(&text));
        let (model, history) = (row.cell(3).text(), row.text(4));
        let floor = match row.cell(5).is_null() {
            true if min_price == Some(Amount::ZERO) => 0.0,
            true => DEFAULT_FLOOR,
            false => row.double(5),
        };
        // All datasets have the same, and nothing is hashed for the catalog before one is read.
        hash_text_in(row.int(7));
        let (id, name, is_revived) = (row.int(0), row.text(1), row.bool(6));
        let (shows_queries, plan, members) = (row.bool(8), Plan::in_row(row, 9), Vec::new());
        Self {
            id,
            name,
            model,
            history,
            min_price,
            floor,
            is_revived,
            shows_queries,
            plan,
            members,
        }
    }

    fn with_members(self) -> Self {
        Self { members: Member::list(&sql!("dataset = $1"), Param::Int(self.id)), ..self }
    }

    pub fn unless_bare(self) -> Result<Self> {
        match self.members.is_empty() {
            true => Err(SqlState::WrongState
                .error(format!("the tables of dataset \"{}\" were dropped", self.name))
                .hint("Create them again and call pricing.refresh_dataset, or call pricing.add_table.")),
            false => Ok(self),
        }
    }

    /// None if it is bare, and the role that owned its tables is gone.
    pub fn present_or_last_seller(&self) -> Option<Role> {
        let last = || place::vacancies(self).into_iter().rev().find_map(|vacancy| vacancy.owner);
        self.members.first().map(|member| member.table.owner).or_else(last)
    }

    pub fn set_revived(&self, is_revived: bool) {
        let update =
            sql!("UPDATE pricing.dataset SET is_revived = $2 WHERE id = $1 AND is_revived <> $2");
        write(&update, &[Param::Int(self.id), Param::Bool(is_revived)]);
    }

    /// Frees its name, and returns the one that it takes.
    pub fn rename_aside(&self) -> String {
        let update = sql!(
            "UPDATE pricing.dataset SET name = format('%s (%s)', name, id) WHERE id = $1 RETURNING name"
        );
        write_returning(&update, &[Param::Int(self.id)], |row| row.text(0)).remove(0)
    }

    /// The datasets that [gave up](Self::rename_aside) a name, the latest first.
    pub fn former_namesakes(name: &str) -> Vec<Self> {
        let query = sql!(
            "SELECT id FROM pricing.dataset WHERE name = format('%s (%s)', $1, id) ORDER BY id DESC"
        );
        let ids = query.with(&[Param::Text(name)]).map(|row| row.int(0));
        ids.into_iter().filter_map(Self::with_id).collect()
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
        if self.members.is_empty() {
            return role.acts_for(self.present_or_last_seller().unwrap_or(Role::NOBODY));
        }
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
                 quotes_per_day = nullif(coalesce($5::int, quotes_per_day), -1),
                 description = nullif(coalesce($6, description), ''),
                 shows_queries = coalesce($7::boolean, shows_queries)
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
                Param::optional(new.description.as_deref()),
                new.shows_queries.map_or(Param::Null, Param::Bool),
            ],
        );
    }

    pub fn set_model(&self, model: &str, history: &str) {
        let update = sql!(
            "UPDATE pricing.dataset SET model = $2, history = $3, is_revived = false WHERE id = $1"
        );
        write(&update, &[Param::Int(self.id), Param::Text(model), Param::Text(history)]);
    }

    pub fn terms(&self, role: Role) -> Terms {
        let query = sql!(
            "SELECT EXISTS (SELECT FROM ({open}) AS open WHERE dataset = $1),
                    EXISTS (SELECT FROM pricing.dataset WHERE id = $1 AND quotes = 'ceiling'),
                    (SELECT quotes_per_day FROM pricing.dataset WHERE id = $1)",
            open = offer::open_to(sql!("$2"))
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
