//! The ways to join two tables. An edge of the attribute-set layer (Definition
//! 4.2) is any set of these, so the lattice need not be written out.

use itertools::Itertools;

use crate::catalog::join_graph::{Link, Origin, Terms};
use crate::pg::Table;

/// The links of two tables: those that are `stated`, in either direction, then one for each column
/// name that they share.
pub fn between(tables: [&Table; 2], stated: &[Link]) -> Vec<Link> {
    let ends = tables.map(|table| table.oid);
    let stated = stated
        .iter()
        .flat_map(|link| [link.clone(), link.clone().reversed()])
        .filter(|link| link.tables == ends);
    let named = tables[0].attributes.iter().enumerate().filter_map(|(position, attribute)| {
        let columns = [vec![position], vec![tables[1].position_of(&attribute.name)?]];
        Some(Link { tables: ends, columns, origin: Origin::Name })
    });
    stated
        .chain(named)
        .filter(|link| is_joinable(tables, &link.columns))
        .unique_by(Link::pairs)
        .collect()
}

/// Whether the columns exist, and each compares with its counterpart.
pub fn is_joinable(tables: [&Table; 2], columns: &[Vec<usize>; 2]) -> bool {
    let family = |side: usize, column: &usize| tables[side].attributes.get(*column)?.ty.family();
    columns[0].len() == columns[1].len()
        && columns[0]
            .iter()
            .zip(&columns[1])
            .all(|(a, b)| family(0, a).is_some() && family(0, a) == family(1, b))
}

/// Whether the sellers let their tables be joined.
pub fn may_join(a: (&Table, &Terms), b: (&Table, &Terms)) -> bool {
    a.0.oid != b.0.oid && (a.0.owner == b.0.owner || a.1.outside_joins && b.1.outside_joins)
}
