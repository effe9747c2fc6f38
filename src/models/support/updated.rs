//! Narrows down which neighbors a few updates can have affected, by the list that their trigger keeps.

use super::catalog::support_rows::{column_mask, value_column};
use super::source::Source;
use crate::catalog::keys::{indexed_columns, primary_key, referring_columns};
use crate::catalog::watch::{self, Writes};
use crate::catalog::{Dataset, Member, updates};
use crate::pg::transition::UpdatedRow;
use crate::pg::{Parser, Sql, Stage, attempt, portable};
use crate::query::Column;
use crate::query::compare::equal;

/// What is known of the writes to a table. The default is nothing.
#[derive(Default)]
pub struct Updated {
    /// The positions of the primary key, and the values that the updated rows had there.
    keys: Option<(Vec<usize>, Stage)>,
    /// No write to the dataset has touched a column that ties one row to another.
    pub spares_constraints: bool,
    /// If so, and the table itself was updated: a mask of its columns of that kind.
    tied: Option<i64>,
}

impl Updated {
    pub fn of(dataset: &Dataset, source: &Source) -> Self {
        let own = match source.writes {
            Writes::Any => updates::since_refresh(source.member),
            Writes::Elsewhere => None,
            _ => return Self::default(),
        };
        let tied = own.as_ref().map(|_| tied_columns(source.member));
        let spares = |(member, has_only_updates): (&Member, bool)| match member.id {
            _ if !has_only_updates => false,
            id if id == source.member.id => {
                own.as_ref().zip(tied.as_ref()).is_some_and(|(rows, tied)| spare(rows, tied))
            }
            _ => {
                let spare = |rows: Vec<UpdatedRow>| spare(&rows, &tied_columns(member));
                watch::writes(dataset, member) == Writes::Any
                    && updates::since_refresh(member).is_some_and(spare)
            }
        };
        let spares_constraints = updates::marked(&dataset.members).into_iter().all(spares);
        Self {
            spares_constraints,
            tied: tied.filter(|_| spares_constraints).map(column_mask),
            keys: own.and_then(|rows| keys_of(source.member, &rows)),
        }
    }

    /// Whether a neighbor that changes these columns could break a constraint between rows.
    pub fn may_tie(&self, changed: i64) -> bool {
        self.tied.is_none_or(|tied| tied & changed != 0)
    }

    /// The stored rows that may differ from the table's, if that is not all of them.
    pub fn among<'a>(&self, source: &Source<'a>) -> Option<Source<'a>> {
        let (key, stage) = self.keys.as_ref()?;
        let stored: Vec<Column> = key
            .iter()
            .map(|position| Column::new(source.table().attributes[*position].ty))
            .collect();
        let listed: Vec<Column> = stage.types().iter().map(|ty| Column::new(*ty)).collect();
        Some(source.with_rows(sql!(
            "(SELECT s.* FROM {rows} s, LATERAL (SELECT {values}) AS {own}
              WHERE EXISTS (SELECT FROM {stage} AS {alias} WHERE {same}))",
            rows = source.rows(),
            values = Sql::list(key.iter().map(|position| value_column(*position))),
            own = Sql::alias(sql!("own"), &stored),
            stage = stage.name(),
            alias = Sql::alias(sql!("listed"), &listed),
            same = Sql::all(stored.iter().zip(&listed).map(|(a, b)| equal(*a, *b, false))),
        )))
    }
}

/// The columns whose values depend on other rows.
fn tied_columns(member: &Member) -> Vec<usize> {
    [indexed_columns(&member.table), referring_columns(&member.table)].concat()
}

fn spare(rows: &[UpdatedRow], tied: &[usize]) -> bool {
    !rows.iter().flat_map(|row| &row.changed).any(|position| tied.contains(&(*position as usize)))
}

/// None if a key cannot be read back, as when it names an object that is gone.
fn keys_of(member: &Member, rows: &[UpdatedRow]) -> Option<(Vec<usize>, Stage)> {
    let mut key = primary_key(&member.table);
    key.sort_unstable();
    let types = || key.iter().map(|position| member.table.attributes[*position].ty.base());
    if key.is_empty()
        || rows.iter().any(|row| row.key.len() != key.len())
        || types().any(|ty| ty.holds_object_names())
    {
        return None;
    }
    let mut stage = Stage::new(types());
    let fill = || {
        let mut parsers: Vec<Parser> = types().map(Parser::of).collect();
        for row in rows {
            let texts = row.key.iter().map(Option::as_deref);
            stage.push(parsers.iter_mut().zip(texts).map(|(parser, text)| parser.parse(text)));
        }
    };
    attempt(|| portable(fill)).ok()?;
    Some((key, stage))
}
