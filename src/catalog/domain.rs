//! The values that a seller says a column could have, as portable text.

use super::{Member, attribute, write};
use crate::pg::Param;

#[derive(Clone)]
pub enum Domain {
    List(Vec<Option<String>>),
    /// Both ends belong to it.
    Range(String, String),
}

impl Domain {
    /// The values that were written out.
    pub fn values(&self) -> Vec<Option<&str>> {
        match self {
            Self::List(values) => values.iter().map(Option::as_deref).collect(),
            Self::Range(low, high) => vec![Some(low), Some(high)],
        }
    }

    /// A domain of the same kind with other values.
    pub fn with_values(&self, values: Vec<Option<String>>) -> Self {
        Self::new(matches!(self, Self::Range(..)), values)
    }

    fn new(is_range: bool, values: Vec<Option<String>>) -> Self {
        match &values[..] {
            [Some(low), Some(high)] if is_range => Self::Range(low.clone(), high.clone()),
            _ => Self::List(values),
        }
    }
}

/// The declared domains of a table, by the positions of their columns.
pub fn load(member: &Member) -> Vec<(usize, Domain)> {
    let query = sql!(
        "SELECT a.position, is_range, d.values FROM pricing.attribute a JOIN pricing.domain d ON attribute = id
         WHERE member = $1 AND a.position < $2 ORDER BY 1"
    );
    query
        .with(&[Param::Int(member.id), Param::Int(member.table.attributes.len() as i32)])
        .map(|row| (row.int(0) as usize, Domain::new(row.bool(1), row.texts(2))))
}

pub fn save(member: &Member, position: usize, domain: Option<&Domain>) {
    let attribute = Param::Int(attribute::enroll(member, position));
    write(&sql!("DELETE FROM pricing.domain WHERE attribute = $1"), &[attribute]);
    let Some(domain) = domain else { return };
    let values = domain.values();
    let present: Vec<String> = values.iter().flatten().map(|value| value.to_string()).collect();
    write(
        &sql!(
            "INSERT INTO pricing.domain VALUES ($1, $2, CASE WHEN $4 THEN array_append($3, NULL) ELSE $3 END)"
        ),
        &[
            attribute,
            Param::Bool(matches!(domain, Domain::Range(..))),
            Param::Texts(&present),
            Param::Bool(values.contains(&None)),
        ],
    );
}
