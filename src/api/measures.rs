//! The measures of data acquisition, on any rows.

use itertools::Itertools;
use pgrx::pg_extern;
use rustc_hash::FxHashMap;

use super::arguments::{Text, Texts, choice, count, invalid, required, share, text, texts};
use crate::acquire::dependencies::{Dependency, Instance};
use crate::acquire::measures::{self, Distribution, Kind, Tally};
use crate::pg::call::{self, AnyValue, accumulate, conclude};
use crate::pg::code::{Code, NULL};
use crate::pg::{
    Call, Oid, Result, ResultSet, Row, Sql, SqlState, columns_of, entry, for_each_row_of,
    identifiers, settings,
};

#[derive(Default)]
struct Pairs {
    counts: FxHashMap<(u64, Code), u64>,
    /// Set by the first row, as is the kind.
    collations: Option<[Oid; 2]>,
    kind: Option<Kind>,
}

impl Pairs {
    fn codes(&mut self, call: Call, arguments: Row) -> [Code; 2] {
        let collations = *self
            .collations
            .get_or_insert_with(|| [0, 1].map(|index| call::aggregated_collation(call, index)));
        [0, 1].map(|index| arguments.cell(index).code(collations[index]))
    }

    fn add(&mut self, x: u64, y: Code) -> Result<()> {
        *self.counts.entry((x, y)).or_default() += 1;
        settings::WITNESSES.check(self.counts.len(), "the input", "different pairs of values")
    }
}

fn measure(call: Call, of: impl FnOnce(Distribution, Kind) -> Option<f64>) -> Option<f64> {
    conclude(call, |pairs: Option<&Pairs>| {
        let Some(Pairs { counts, kind, .. }) = pairs else { return Ok(None) };
        let tallies =
            counts.iter().map(|(&(x, y), count)| Tally { x, y, halves: 0, count: *count as f64 });
        Ok(of(Distribution::new(tallies.collect()), kind.unwrap_or_default()))
    })
}

#[pg_extern(sql = false)]
fn pairs_step(call: Call) -> AnyValue {
    accumulate(call, |pairs: &mut Pairs, arguments| {
        let [x, y] = pairs.codes(call, arguments);
        pairs.add(x, y)
    })
}

#[pg_extern(sql = false)]
fn correlation_step(call: Call) -> AnyValue {
    accumulate(call, |pairs: &mut Pairs, arguments| {
        let source = arguments.cell(0);
        let kind = match arguments.cells(2..).first() {
            Some(name) => choice(&required(name.text(), "kind")?, "kind", &Kind::NAMES)?,
            None => pairs.kind.unwrap_or_else(|| {
                if source.ty().is_number() { Kind::Numeric } else { Kind::Categorical }
            }),
        };
        if pairs.kind.is_none() && kind == Kind::Numeric && !source.ty().is_quantity() {
            return Err(invalid(
                "kind",
                "\"numeric\"",
                "The first argument is not a number, a date or a time.",
            ));
        }
        if *pairs.kind.get_or_insert(kind) != kind {
            return Err(SqlState::InvalidArgument.error("kind must be the same for every row"));
        }
        let [x, y] = pairs.codes(call, arguments);
        let x = if kind == Kind::Numeric {
            source.as_double().and_then(measures::ordered)
        } else {
            Some(x)
        };
        x.filter(|_| !source.is_null() && y != NULL).map_or(Ok(()), |x| pairs.add(x, y))
    })
}

#[pg_extern(sql = false)]
fn correlation_result(call: Call) -> Option<f64> {
    measure(call, |distribution, kind| distribution.correlation(kind, |_| true))
}

#[pg_extern(sql = false)]
fn fd_quality_result(call: Call) -> Option<f64> {
    measure(call, |distribution, _| Some(distribution.dependency_quality()))
}

#[pg_extern(sql = false)]
fn join_informativeness_result(call: Call) -> Option<f64> {
    measure(call, |distribution, _| Some(distribution.informativeness()))
}

/// The names of a query's columns, and its rows. It runs with the caller's rights.
fn instance(query: Option<Text>) -> Result<(Vec<String>, Instance)> {
    let query = text(query, "query")?;
    let (names, types): (Vec<String>, Vec<_>) = columns_of(&query)?.into_iter().unzip();
    let (mut rows, mut columns) = (0, vec![Vec::new(); names.len()]);
    for_each_row_of(&query, |row| {
        rows += 1;
        crate::acquire::check_size((rows * types.len().max(1)) as f64)
            .unwrap_or_else(|error| error.raise());
        columns
            .iter_mut()
            .zip(&types)
            .zip(row.cells(0..))
            .for_each(|((codes, ty), cell)| codes.push(ty.code(*cell)));
    })?;
    Ok((names, Instance::new(rows, columns)))
}

fn bounds(threshold: Option<f64>, max_lhs: Option<i32>) -> Result<(f64, usize)> {
    Ok((
        share(required(threshold, "threshold")?, "threshold")?,
        count(required(max_lhs, "max_lhs")?, "max_lhs", 1..=i32::MAX)?,
    ))
}

#[pg_extern(sql = false)]
fn dependencies(query: Option<Text>, threshold: Option<f64>, max_lhs: Option<i32>, call: Call) {
    ResultSet::entry(call, |rows| {
        let ((threshold, max_lhs), (names, mut instance)) =
            (bounds(threshold, max_lhs)?, instance(query)?);
        for (Dependency { lhs, rhs }, quality) in instance.dependencies(threshold, max_lhs)? {
            let lhs = Sql::array_literal(
                &lhs.iter().map(|column| Some(names[*column].clone())).collect_vec(),
            );
            rows.push_texts([lhs, names[rhs].clone(), quality.to_string()].map(Some));
        }
        Ok(())
    });
}

/// Reads `a, b -> c`, with names as in SQL.
fn dependency(written: &str, names: &[String]) -> Result<Dependency> {
    let unquoted = |text: &'_ str, separator: &str| {
        let places = text
            .match_indices(separator)
            .map(|(place, _)| place)
            .filter(|place| text[..*place].matches('"').count().is_multiple_of(2));
        let ends = places.chain([text.len()]).collect_vec();
        let starts = [0].into_iter().chain(ends.iter().map(|end| end + separator.len()));
        starts.zip(&ends).map(|(start, end)| text[start..*end].to_owned()).collect_vec()
    };
    let column = |name: &String| {
        let name = identifiers(name)?.into_iter().exactly_one().ok()?;
        names.iter().positions(|known| *known == name).exactly_one().ok()
    };
    let parse = || {
        let (lhs, rhs) = unquoted(written, "->").into_iter().collect_tuple()?;
        Some(Dependency {
            lhs: unquoted(&lhs, ",").iter().map(column).collect::<Option<_>>()?,
            rhs: column(&rhs)?,
        })
    };
    parse().ok_or_else(|| {
        invalid(
            "dependency",
            format!("\"{written}\""),
            &format!("Write a, b -> c, with one each of the columns {}.", names.join(", ")),
        )
    })
}

#[pg_extern(sql = false)]
fn data_quality(
    query: Option<Text>,
    threshold: Option<f64>,
    max_lhs: Option<i32>,
    dependencies: Option<Texts<'_>>,
) -> Option<f64> {
    entry(|| {
        let ((threshold, max_lhs), (names, mut instance)) =
            (bounds(threshold, max_lhs)?, instance(query)?);
        if dependencies.is_none() {
            return instance.quality(threshold, max_lhs);
        }
        let given: Vec<Dependency> = texts(dependencies, "dependencies")?
            .iter()
            .map(|written| dependency(written, &names))
            .try_collect()?;
        Ok(instance.quality_under(&given))
    })
}
