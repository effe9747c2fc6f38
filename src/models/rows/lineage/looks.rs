//! Finds the groups whose equal keys look different, as `1.0` and `1.00` do. Which of them such a
//! group shows depends on all of its rows.

use crate::pg::{Sql, Type};
use crate::query::{Column, Expr, Measure, Plan, defined};

pub(super) struct Looks {
    /// The aggregate's input, with what the measures read.
    pub input: Plan,
    pub measures: Vec<(Column, Measure)>,
    /// A condition on the measures.
    pub differ: Expr,
}

impl Looks {
    /// None without any picks.
    pub fn of(input: &Plan, picks: &[(Column, Measure)]) -> Option<Self> {
        let picked: Vec<Column> = picks.iter().flat_map(|(_, pick)| pick.columns()).collect();
        if picked.is_empty() {
            return None;
        }
        let holes = Sql::list((1..=picked.len()).map(|i: usize| sql!("${i}", i)));
        let text = sql!(r#"ROW({holes})::text COLLATE "C""#, holes);
        let of = Column::new(Type::TEXT);
        let image = Expr::call(Type::TEXT, text, picked.into_iter().map(Expr::from));
        let measures = [false, true].map(|greatest| (of.twin(), Measure::Extreme { of, greatest }));
        Some(Self {
            input: input.clone().extend(vec![(of, image)]),
            differ: Expr::call(Type::BOOL, sql!("$1 <> $2"), defined(&measures).map(Expr::from)),
            measures: measures.to_vec(),
        })
    }
}
