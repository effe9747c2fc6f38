//! The lines of a seller's price report, to which a model adds its warnings.

use crate::catalog::{Amount, Dataset, Member};
use crate::pg::{Lack, Sql};

/// What a line gives the price of. A column goes by its position.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Table,
    Column(usize),
    Row,
    Average(usize),
}

pub struct Warning {
    pub text: String,
    /// The statement that mends it, if one can be named.
    pub remedy: Option<Sql>,
    /// What keeps the query from having a price, if that is what it warns of.
    pub lack: Option<Lack>,
}

pub struct Line {
    pub subject: Subject,
    pub query: Sql,
    /// None if the query has no price, and the warning then says why.
    pub price: Option<Amount>,
    pub warning: Option<Warning>,
}

impl Line {
    /// A line keeps its first warning.
    pub fn warn(&mut self, text: String, remedy: Sql) {
        self.warning.get_or_insert(Warning { text, remedy: Some(remedy), lack: None });
    }
}

/// The lines of one table.
pub struct Section<'a> {
    pub member: &'a Member,
    /// The positions of its key or, without one, of columns that tell its first rows apart.
    pub key: Vec<usize>,
    /// The first is that of the whole table.
    pub lines: Vec<Line>,
}

impl Section<'_> {
    /// The table as an argument of a call.
    pub fn relation(&self) -> Sql {
        Sql::literal(self.member.table.name().as_str())
    }

    /// Some columns as an argument of a call.
    pub fn attributes(&self, positions: &[usize]) -> Sql {
        let name = |position: &usize| Sql::literal(&self.member.table.attributes[*position].name);
        sql!("ARRAY[{names}]", names = Sql::list(positions.iter().map(name)))
    }

    /// Whether that is why the table has no price.
    pub fn lacks(&self, lack: Lack) -> bool {
        self.lines[0].warning.as_ref().is_some_and(|warning| warning.lack == Some(lack))
    }

    /// Names the call that gives the table a price, if that is what it lacks.
    pub fn mend_with(&mut self, lack: Lack, remedy: Sql) {
        if let (true, Some(warning)) = (self.lacks(lack), &mut self.lines[0].warning) {
            warning.remedy = Some(remedy);
        }
    }
}

pub fn call_for_refresh(dataset: &Dataset) -> Sql {
    sql!("SELECT pricing.refresh_dataset({name})", name = Sql::literal(&dataset.name))
}
