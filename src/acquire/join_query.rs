//! The SQL with which a buyer joins the answers that they have bought.

use super::graph::{JoinGraph, JoinTree, TableColumn, Vertex};
use super::sampling::design::Condition;
use crate::pg::code::Family;
use crate::pg::{Attribute, Sql, Type};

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
    let writer = JoinWriter { graph, tree };
    let mut from = vec![writer.item(0)];
    for condition in &tree.conditions {
        let (item, equalities) = (writer.item(condition.tables[1]), writer.equalities(condition));
        from.push(sql!("JOIN {item} ON {equalities}", item, equalities));
    }
    let (outputs, from) = (Sql::list(writer.outputs()), Sql::join(from, " "));
    sql!("SELECT {outputs} FROM {from}", outputs, from).to_string()
}

struct JoinWriter<'a> {
    graph: &'a JoinGraph<'a>,
    tree: &'a JoinTree,
}

impl JoinWriter<'_> {
    fn vertex(&self, table: usize) -> &Vertex<'_> {
        &self.graph.vertices[self.tree.vertices[table]]
    }

    fn attribute(&self, table: usize, column: usize) -> &Attribute {
        &self.vertex(table).table.attributes[column]
    }

    fn qualified(&self, table: usize, column: usize) -> Sql {
        let name = Sql::plain_identifier(&self.attribute(table, column).name);
        sql!("t{number}.{name}", number = table + 1, name)
    }

    /// A table of the buyer's, or else the answer of a purchase.
    fn item(&self, table: usize) -> Sql {
        let (vertex, number) = (self.vertex(table), table + 1);
        if vertex.is_own() {
            return sql!("{name} AS t{number}", name = vertex.table.name(), number);
        }
        let purchase = (0..=table).filter(|table| !self.vertex(*table).is_own()).count();
        let definition = |column: usize| {
            let attribute = self.attribute(table, column);
            let (name, ty) = (Sql::plain_identifier(&attribute.name), attribute.ty.base());
            // Two collations that differ only in their order would keep the columns from being
            // joined.
            let collate =
                if ty.family() == Some(Family::Text) { Sql::default() } else { ty.collate() };
            sql!("{name} {ty}{collate}", name, ty = ty.name(), collate)
        };
        let columns = Sql::list(self.tree.projection(table).into_iter().map(definition));
        sql!(
            "pricing.answer(($1::bigint[])[{purchase}]) AS t{number} ({columns})",
            purchase,
            number,
            columns
        )
    }

    fn equalities(&self, Condition { tables: [parent, child], columns }: &Condition) -> Sql {
        let side =
            |table, column| (self.qualified(table, column), self.attribute(table, column).ty);
        let pairs = columns[0].iter().zip(&columns[1]);
        Sql::join(pairs.map(|(a, b)| equality([side(*parent, *a), side(*child, *b)])), " AND ")
    }

    /// The select list. A name that is taken gets a number.
    fn outputs(&self) -> Vec<Sql> {
        let mut taken: Vec<String> = Vec::new();
        let output = |TableColumn { table, column }| {
            let own = &self.attribute(table, column).name;
            let stem = &own[..own.floor_char_boundary(STEM_BYTES)];
            let mut names =
                [own.clone()].into_iter().chain((2..).map(|number| format!("{stem}_{number}")));
            let free = names.find(|name| !taken.contains(name)).unwrap_or_default();
            let alias = Sql::clause("AS", (free != *own).then(|| Sql::plain_identifier(&free)));
            taken.push(free);
            sql!("{value}{alias}", value = self.qualified(table, column), alias)
        };
        self.tree.columns().into_iter().map(output).collect()
    }
}
