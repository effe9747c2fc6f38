//! The word tables and the queries of section 7 of the QueryMarket paper.

pub struct Table {
    pub name: &'static str,
    pub attributes: &'static [&'static str],
    /// Each priced attribute's position, and its uniform price.
    pub prices: &'static [(usize, u32)],
}

pub const TABLES: [Table; 4] = [
    Table { name: "en_de", attributes: &["en", "de"], prices: &[(0, 2), (1, 3)] },
    Table { name: "en_fr", attributes: &["en", "fr"], prices: &[(0, 2)] },
    Table { name: "wf", attributes: &["word", "genre", "freq", "rank"], prices: &[(1, 5), (3, 4)] },
    Table { name: "hashtag", attributes: &["word"], prices: &[(0, 1)] },
];

/// A conjunctive query, which both the SQL and the baseline are made from.
pub struct Query {
    body: &'static str,
    /// Variables with their least and greatest values.
    pub filters: &'static [(char, i32, i32)],
    pub distinct: Option<&'static str>,
}

const fn query(
    body: &'static str,
    filters: &'static [(char, i32, i32)],
    distinct: Option<&'static str>,
) -> Query {
    Query { body, filters, distinct }
}

pub const QUERIES: [Query; 16] = [
    query("en_de:xy", &[('x', 7, 7)], None),
    query("en_de:xy", &[('y', 7, 7)], None),
    query("en_fr:xy", &[('x', 7, 7)], Some("y")),
    query("wf:xgfr", &[('r', 7, 7)], None),
    query("en_de:xy", &[('y', 7, 7)], Some("x")),
    query("wf:xgfr", &[('r', 1, 50)], None),
    query("en_de:xy hashtag:x", &[], None),
    query("en_fr:xy hashtag:x", &[], None),
    query("en_de:xy en_fr:xz", &[], None),
    query("en_de:xy en_fr:xy", &[], None),
    query("wf:xgfr en_de:xy", &[('g', 7, 7), ('r', 1, 50)], None),
    query("en_de:xy hashtag:x", &[], Some("y")),
    query("en_de:xy en_fr:xz", &[], Some("yz")),
    query("en_fr:xy hashtag:x", &[], Some("y")),
    query("hashtag:x en_de:xy en_fr:xz", &[], None),
    query("hashtag:x en_de:xy en_fr:yz", &[], None),
];

/// Beyond the paper's workload: a set cover, which shows where exact prices end.
pub const HARD_QUERY: Query = query("hashtag:x en_de:xy wf:ygfr", &[], Some("x"));

impl Query {
    /// Each atom's table and variables.
    pub fn atoms(&self) -> Vec<(usize, Vec<char>)> {
        let atom = |atom: &str| {
            let (name, variables) = atom.split_once(':')?;
            Some((TABLES.iter().position(|table| table.name == name)?, variables.chars().collect()))
        };
        self.body.split(' ').filter_map(atom).collect()
    }

    pub fn sql(&self) -> String {
        let from = self.atoms().into_iter().enumerate().map(|(index, (table, variables))| {
            format!(
                "{} t{index} ({})",
                TABLES[table].name,
                join(variables.iter().map(char::to_string), ", ")
            )
        });
        let filters = self.filters.iter().map(|(variable, low, high)| match variable {
            'r' => format!("r BETWEEN {low} AND {high}"),
            _ => format!("{variable} = 'w{low}'"),
        });
        let head = self.distinct.map_or("*".into(), |head| {
            format!("DISTINCT {}", join(head.chars().map(String::from), ", "))
        });
        format!(
            "SELECT {head} FROM {} WHERE {}",
            join(from, " NATURAL JOIN "),
            join(filters.chain(["true".into()]), " AND ")
        )
    }

    /// A selection, or a two-way join with one priced attribute a table.
    pub fn is_simple(&self) -> bool {
        let atoms = self.atoms();
        atoms.len() == 1
            || atoms.len() == 2 && atoms.iter().all(|(table, _)| TABLES[*table].prices.len() == 1)
    }
}

pub fn join(parts: impl Iterator<Item = String>, separator: &str) -> String {
    parts.collect::<Vec<_>>().join(separator)
}
