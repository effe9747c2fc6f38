//! The lines of a seller's price report, to which a model adds its warnings.

use crate::catalog::{Amount, Member};
use crate::pg::{Error, Sql};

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
    /// Why the query has no price, if that is what it warns of.
    pub refusal: Option<Error>,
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
        self.warning.get_or_insert(Warning { text, remedy: Some(remedy), refusal: None });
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

    /// Names the call that gives the table a price, if it was refused one with this in the hint.
    pub fn mend_with(&mut self, hint: &str, remedy: Sql) {
        if let Some(warning) = &mut self.lines[0].warning
            && warning.refusal.as_ref().is_some_and(|error| error.hints_at(hint))
        {
            warning.remedy = Some(remedy);
        }
    }
}
