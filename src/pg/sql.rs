//! SQL text that is safe to run.
//!
//! [`Sql`] can be made from a template in our source, from PostgreSQL's
//! deparser, or by quoting. A plain string is not a [`Fragment`], so users'
//! text cannot reach a statement by mistake.

use std::collections::HashMap;
use std::fmt::{self, Display};

/// Fills the `{name}` slots of a template with [`Fragment`]s.
macro_rules! sql {
    (@slot $name:ident) => { $name };
    (@slot $name:ident $value:expr) => { $value };
    ($template:literal $(, $name:ident $(= $value:expr)?)* $(,)?) => {
        // `concat!` stops `format!` from capturing a variable that was not checked.
        $crate::pg::Sql::from_template(format_args!(
            concat!($template)
            $(, $name = &sql!(@slot $name $($value)?) as &dyn $crate::pg::Fragment)*
        ))
    };
}

/// A value whose `Display` form is SQL.
pub trait Fragment: Display {}

impl Fragment for Sql {}
impl Fragment for bool {}
impl Fragment for i32 {}
impl Fragment for i64 {}
impl Fragment for u32 {}
impl Fragment for usize {}
impl<T: Fragment> Fragment for &T {}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sql(String);

impl Sql {
    /// For the `sql!` macro alone.
    pub fn from_template(template: fmt::Arguments) -> Self {
        Self(template.to_string())
    }

    pub(super) fn from_deparser(text: String) -> Self {
        Self(text)
    }

    pub fn identifier(name: &str) -> Self {
        Self(format!("\"{}\"", name.replace('"', "\"\"")))
    }

    /// In quotes only if it needs them, for text that people read.
    pub fn plain_identifier(name: &str) -> Self {
        Self(super::text::quoted(name))
    }

    /// A string constant, as read when `standard_conforming_strings` is on.
    pub fn literal(text: &str) -> Self {
        Self(format!("'{}'", text.replace('\'', "''")))
    }

    /// A `text[]` as its input function reads it.
    pub fn array_literal(values: &[Option<String>]) -> String {
        let quoted =
            |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        let elements: Vec<String> =
            values.iter().map(|value| value.as_ref().map_or("NULL".into(), quoted)).collect();
        format!("{{{}}}", elements.join(","))
    }

    /// An `int[]` constant.
    pub fn ints(values: impl IntoIterator<Item = i32>) -> Self {
        sql!("'{{{values}}}'::int[]", values = Self::join(values, ","))
    }

    pub fn join<T: Fragment>(parts: impl IntoIterator<Item = T>, separator: &'static str) -> Self {
        let parts: Vec<String> = parts.into_iter().map(|part| part.to_string()).collect();
        Self(parts.join(separator))
    }

    pub fn list<T: Fragment>(parts: impl IntoIterator<Item = T>) -> Self {
        Self::join(parts, ", ")
    }

    /// The conjunction, which is `true` when there are no conditions.
    pub fn all(conditions: impl IntoIterator<Item = Sql>) -> Self {
        Self::join(conditions.into_iter().map(|c| sql!("({c})", c)), " AND ").or(sql!("true"))
    }

    /// The disjunction, which is `false` when there are no conditions.
    pub fn any(conditions: impl IntoIterator<Item = Sql>) -> Self {
        Self::join(conditions.into_iter().map(|c| sql!("({c})", c)), " OR ").or(sql!("false"))
    }

    pub fn union_all(queries: impl IntoIterator<Item = Sql>) -> Self {
        Self::join(queries.into_iter().map(|q| sql!("({q})", q)), " UNION ALL ")
    }

    /// `keyword` and the list, or nothing when the list is empty.
    pub fn clause<T: Fragment>(keyword: &'static str, parts: impl IntoIterator<Item = T>) -> Self {
        let list = Self::list(parts);
        if list.0.is_empty() { list } else { Self(format!(" {keyword} {list}")) }
    }

    /// `text` when the condition holds, and otherwise nothing.
    pub fn when(condition: bool, text: &'static str) -> Self {
        Self(if condition { text } else { "" }.to_owned())
    }

    /// A table alias. SQL has no syntax for an empty list of column aliases.
    pub fn alias<T: Fragment>(name: Sql, columns: impl IntoIterator<Item = T>) -> Self {
        let columns = Self::list(columns);
        if columns.0.is_empty() { name } else { sql!("{name} ({columns})", name, columns) }
    }

    /// This text, unless it is empty.
    pub fn or(self, otherwise: Sql) -> Self {
        if self.0.is_empty() { otherwise } else { self }
    }

    /// Replaces `$1`, `$2` and so on with the arguments, each in parentheses.
    /// Literals and quoted names are left alone; both escape a quote by
    /// doubling it, since `standard_conforming_strings` is on.
    pub fn fill(&self, arguments: &[Sql]) -> Self {
        let mut filled = String::with_capacity(self.0.len());
        let mut open_quote: Option<char> = None;
        let mut chars = self.0.chars().peekable();
        while let Some(c) = chars.next() {
            match (open_quote, c) {
                (None, '$') if !arguments.is_empty() => {
                    let mut number = 0;
                    while let Some(digit) = chars.next_if(char::is_ascii_digit) {
                        number = number * 10 + (digit as usize - '0' as usize);
                    }
                    filled.extend(["(", &arguments[number - 1].0, ")"]);
                    continue;
                }
                (None, '\'' | '"') => open_quote = Some(c),
                (Some(quote), _) if quote == c => open_quote = None,
                _ => {}
            }
            filled.push(c);
        }
        Self(filled)
    }

    /// The text with its generated names numbered from 0, in the order that they appear.
    pub fn renumbered(&self) -> Self {
        // Anywhere else, a name of the user's is quoted or follows a dot.
        if self.0.contains("XML") || self.0.contains(" => ") {
            return self.clone();
        }
        let mut numbers: HashMap<&str, usize> = HashMap::new();
        let mut open_quote: Option<char> = None;
        let mut text = String::with_capacity(self.0.len());
        for piece in self.0.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_') {
            let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric() && c != '_');
            let (prefix, digits) =
                word.split_at(word.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
            if open_quote.is_none()
                && !text.ends_with('.')
                && ["c", "tc"].contains(&prefix)
                && digits.parse::<u64>().is_ok()
            {
                let next = numbers.len();
                text.push_str(&format!(
                    "{prefix}{}{}",
                    numbers.entry(word).or_insert(next),
                    &piece[word.len()..]
                ));
            } else {
                text.push_str(piece);
            }
            open_quote = match (open_quote, piece.chars().last()) {
                (None, Some(quote @ ('\'' | '"'))) => Some(quote),
                (Some(quote), Some(last)) if quote == last => None,
                _ => open_quote,
            };
        }
        Self(text)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Display for Sql {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fill_skips_literals_and_quoted_names() {
        let template = sql!(r#"f($2, 'it''s $1 "', "a$1'", $1)"#);
        let filled = template.fill(&[sql!("x"), sql!("'$1'")]);
        assert_eq!(filled.as_str(), r#"f(('$1'), 'it''s $1 "', "a$1'", (x))"#);
    }

    #[test]
    fn renumbering_skips_literals_and_quoted_names() {
        let text = sql!(r#"SELECT c17, 'c17''c9', "c9" FROM (SELECT abc9, c9) AS tc20 WHERE c17"#)
            .renumbered();
        assert_eq!(
            text.as_str(),
            r#"SELECT c0, 'c17''c9', "c9" FROM (SELECT abc9, c1) AS tc2 WHERE c0"#
        );
    }

    #[test]
    fn renumbering_leaves_users_names_alone() {
        for text in
            [sql!("SELECT (c0).c7 FROM public.c8"), sql!("SELECT XMLELEMENT(NAME c7), f(c8 => 1)")]
        {
            assert_eq!(text.renumbered(), text);
        }
    }

    #[test]
    fn identifiers_cannot_close_their_quotes() {
        assert_eq!(Sql::identifier(r#"a"; --"#).as_str(), r#""a""; --""#);
    }
}
