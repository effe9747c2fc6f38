//! The QueryMarket paper's own program, with a constraint for every possible tuple (its sections
//! 4.1 and 4.2).

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt::Write as _;
use std::io::Write as _;
use std::process::{Command, Stdio};
use std::time::Instant;

use pg_test::Session;

use crate::words::{Query, TABLES};

/// Past this the program is not built.
const MOST_TUPLES: f64 = 5e6;

pub enum Outcome {
    Solved { price: f64, milliseconds: f64 },
    Late,
    TooLarge(f64),
}

#[derive(Default)]
struct Program {
    costs: Vec<u32>,
    views: HashMap<(usize, usize, i32), usize>,
    /// Variables whose sum is at least another, or else 1.
    constraints: Vec<(Vec<usize>, Option<usize>)>,
}

impl Program {
    fn variable(&mut self, cost: u32) -> usize {
        self.costs.push(cost);
        self.costs.len() - 1
    }

    fn covering(&mut self, table: usize, tuple: &[i32]) -> Vec<usize> {
        let mut view = |&(position, price): &(usize, u32)| {
            let key = (table, position, tuple[position]);
            let variable = self.views.get(&key).copied().unwrap_or_else(|| self.variable(price));
            *self.views.entry(key).or_insert(variable)
        };
        TABLES[table].prices.iter().map(&mut view).collect()
    }
}

pub fn price(session: &mut Session, query: &Query) -> Outcome {
    let start = Instant::now();
    let atoms = query.atoms();
    let mut rows = |table: usize| -> HashSet<Vec<i32>> {
        let number = |value: Option<String>| {
            value.and_then(|value| value.trim_start_matches('w').parse().ok())
        };
        let rows = session.rows(&format!("TABLE {}", TABLES[table].name));
        rows.into_iter().map(|row| row.into_iter().filter_map(number).collect()).collect()
    };
    let present: Vec<HashSet<Vec<i32>>> = atoms.iter().map(|(table, _)| rows(*table)).collect();
    let variables: Vec<char> = atoms
        .iter()
        .flat_map(|(_, own)| own.clone())
        .collect::<BTreeSet<char>>()
        .into_iter()
        .collect();
    let column = |variable: &char| -> Vec<i32> {
        let places = atoms
            .iter()
            .zip(&present)
            .filter_map(|((_, own), rows)| Some((own.iter().position(|v| v == variable)?, rows)));
        let columns = places
            .map(|(place, rows)| rows.iter().map(|row| row[place]).collect::<BTreeSet<i32>>());
        let common = columns.reduce(|a, b| &a & &b).unwrap_or_default();
        let is_wanted = |value: &i32| {
            query
                .filters
                .iter()
                .all(|(own, low, high)| own != variable || (low..=high).contains(&value))
        };
        common.into_iter().filter(is_wanted).collect()
    };
    let columns: Vec<Vec<i32>> = variables.iter().map(column).collect();
    let count: f64 = columns.iter().map(|column| column.len() as f64).product();
    if count > MOST_TUPLES {
        return Outcome::TooLarge(count);
    }
    let value = |mut tuple: usize, variable: char| {
        let place = variables.binary_search(&variable).expect("the query has the variable");
        columns[..place].iter().for_each(|column| tuple /= column.len());
        columns[place][tuple % columns[place].len()]
    };
    let part = |tuple: usize, atom: usize| -> Vec<i32> {
        atoms[atom].1.iter().map(|variable| value(tuple, *variable)).collect()
    };
    let head = |tuple: usize| -> Vec<i32> {
        query.distinct.map_or_else(
            || vec![tuple as i32],
            |head| head.chars().map(|variable| value(tuple, variable)).collect(),
        )
    };
    let absent = |tuple: usize| -> Vec<usize> {
        (0..atoms.len()).filter(|atom| !present[*atom].contains(&part(tuple, *atom))).collect()
    };

    let (mut program, mut answers) = (Program::default(), HashMap::<Vec<i32>, Vec<usize>>::new());
    for tuple in (0..count as usize).filter(|tuple| absent(*tuple).is_empty()) {
        let witness = query.distinct.map(|_| program.variable(0));
        answers.entry(head(tuple)).or_default().extend(witness);
        for (atom, (table, _)) in atoms.iter().enumerate() {
            let covering = program.covering(*table, &part(tuple, atom));
            program.constraints.push((covering, witness));
        }
    }
    program
        .constraints
        .extend(answers.values().filter(|own| !own.is_empty()).map(|own| (own.clone(), None)));
    for tuple in (0..count as usize).filter(|tuple| !answers.contains_key(&head(*tuple))) {
        let covering = absent(tuple)
            .into_iter()
            .flat_map(|atom| program.covering(atoms[atom].0, &part(tuple, atom)))
            .collect();
        program.constraints.push((covering, None));
    }
    let built = start.elapsed().as_secs_f64();
    solve(&program).map_or(Outcome::Late, |(price, seconds)| Outcome::Solved {
        price,
        milliseconds: (built + seconds) * 1000.0,
    })
}

/// The least cost and the seconds that HiGHS took. Handing the program over is not counted.
fn solve(program: &Program) -> Option<(f64, f64)> {
    let mut text: String = program.costs.iter().map(|cost| format!("{cost} ")).collect();
    for (terms, least) in &program.constraints {
        let terms: String = terms.iter().map(|term| format!("{term} ")).collect();
        write!(text, "\n{terms}{}", least.map_or("-".into(), |least| least.to_string())).ok()?;
    }
    let target = std::env::var("CARGO_TARGET_DIR").expect("run this through make");
    let mut solver = Command::new(format!("{target}/release/examples/solve_program"));
    let mut child =
        solver.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("the solver is built");
    child
        .stdin
        .take()
        .expect("it is piped")
        .write_all(text.as_bytes())
        .expect("the solver reads its input");
    let output =
        String::from_utf8(child.wait_with_output().expect("the solver ends").stdout).ok()?;
    let (cost, seconds) = output.trim().split_once(' ')?;
    Some((cost.parse().ok()?, seconds.parse().ok()?))
}
