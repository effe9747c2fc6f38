//! The SQL with which a buyer joins the answers that they have bought.

use itertools::Itertools;

use super::graph::{JoinGraph, JoinTree, TableColumn};
use crate::pg::code::Family;
use crate::pg::{Sql, Type};

/// A repeated column name is cut to this, so that it fits an identifier's 63 bytes with its number.
const STEM_BYTES: usize = 50;

/// Holds where the samples' codes are equal, whatever the buyer's search path.
fn equality([(a, first), (b, second)]: [(Sql, Type); 2]) -> Sql {
    let is_alike = first == second;
    match first.family() {
        Some(Family::Text) if !is_alike => sql!("{a}::text = {b}::text COLLATE \"C\"", a, b),
        Some(Family::Other { .. }) if !is_alike || !first.is_builtin() => {
            let equals = first.equality().unwrap_or_default();
            sql!("{a} {equals} {b}", a = first.cast(&a), equals, b = second.cast(&b))
        }
        _ => sql!("{a} = {b}", a, b),
    }
}

/// Its one parameter is an array of the purchases' ids, in the order of the tree.
pub fn query(graph: &JoinGraph, tree: &JoinTree) -> String {
    let attribute =
        |table: usize, column: usize| &graph.vertices[tree.vertices[table]].table.attributes[column];
    let name = |table: usize, column: usize| Sql::plain_identifier(&attribute(table, column).name);
    let qualified = |table: usize, column: usize| {
        sql!("t{number}.{name}", number = table + 1, name = name(table, column))
    };
    let mut purchases = 0_usize;
    let mut item = |table: usize| {
        let vertex = &graph.vertices[tree.vertices[table]];
        if vertex.is_own() {
            return sql!("{name} AS t{number}", name = vertex.table.name(), number = table + 1);
        }
        purchases += 1;
        let definition = |column: usize| {
            let ty = attribute(table, column).ty.base();
            // Two collations that differ only in their order would keep the columns from being joined.
            let collate = if ty.family() == Some(Family::Text) { Sql::default() } else { ty.collate() };
            sql!("{name} {ty}{collate}", name = name(table, column), ty = ty.name(), collate)
        };
        let columns = Sql::list(tree.projection(table).into_iter().map(definition));
        sql!(
            "pricing.answer(($1::bigint[])[{purchases}]) AS t{number} ({columns})",
            purchases,
            number = table + 1,
            columns
        )
    };
    let mut from = vec![item(0)];
    for condition in &tree.conditions {
        let [parent, child] = condition.tables;
        let equal = |(a, b): (&usize, &usize)| {
            equality(
                [(parent, *a), (child, *b)]
                    .map(|(table, column)| (qualified(table, column), attribute(table, column).ty)),
            )
        };
        let equalities =
            Sql::join(condition.columns[0].iter().zip(&condition.columns[1]).map(equal), " AND ");
        from.push(sql!("JOIN {item} ON {equalities}", item = item(child), equalities));
    }
    let mut taken: Vec<String> = Vec::new();
    let output = |TableColumn { table, column }| {
        let own = &attribute(table, column).name;
        let mut names = [own.clone()]
            .into_iter()
            .chain((2..).map(|number| format!("{}_{number}", &own[..own.floor_char_boundary(STEM_BYTES)])));
        let free = names.find(|name| !taken.contains(name)).unwrap_or_default();
        let alias = Sql::clause("AS", (free != *own).then(|| Sql::plain_identifier(&free)));
        taken.push(free);
        sql!("{value}{alias}", value = qualified(table, column), alias)
    };
    let outputs = tree.columns().into_iter().map(output).collect_vec();
    sql!("SELECT {outputs} FROM {from}", outputs = Sql::list(outputs), from = Sql::join(from, " "))
        .to_string()
}
