//! TPC-DS: the time to price its queries, and their conflicts against the oracle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use pg_test::database::{output_of, project_root};
use pg_test::oracle::{self, Case, Update, Verdict};
use pg_test::{Server, Session};

use crate::Options;
use crate::suites::{DEFAULT_SUPPORT_SIZE, analytical, database, sell};
use crate::timing::{attempt, discarding, target};

const SCALE: f64 = 0.25;
/// Without more indexes, PostgreSQL needs hours for some of the queries.
const LONGEST_RUN_S: usize = 4;

struct Workload {
    session: Session,
    title: String,
    queries: Vec<String>,
    /// The user's, but for the queries that do not run in time, and without a baseline.
    options: Options,
}

fn workload(options: &Options) -> Workload {
    let scale = SCALE * options.scale;
    let mut generate = Command::new(project_root().join("bench/tpcds/generate.sh"));
    let folder = PathBuf::from(output_of(generate.arg(scale.to_string()).stderr(Stdio::inherit())));
    let mut session =
        database("tpcds", options, |_| Server::shared().load("tpcds", &folder.join("load.sql")));
    let tables = session.value(
        "SELECT string_agg(tablename, ',' ORDER BY tablename) FROM pg_tables WHERE schemaname = 'public'",
    );
    sell(&mut session, "tpcds", &tables, DEFAULT_SUPPORT_SIZE);

    let read = |number| std::fs::read_to_string(folder.join(format!("queries/{number}.sql")));
    let queries: Vec<String> =
        (1..=99).map(read).collect::<Result<_, _>>().expect("the queries were generated");
    let runs = |number: &usize| {
        attempt(&mut session, &discarding(&queries[number - 1]), LONGEST_RUN_S)
            .inspect_err(|reason| println!("TPC-DS Q{number} is left out: {reason}"))
            .is_ok()
    };
    let chosen: Vec<usize> =
        (1..=99).filter(|number| options.wants(*number)).filter(runs).collect();
    Workload {
        session,
        title: format!(
            "TPC-DS, scale {scale}, {DEFAULT_SUPPORT_SIZE} neighbors, {} queries",
            chosen.len()
        ),
        queries,
        options: Options { queries: Some(chosen), baseline: 0, ..options.clone() },
    }
}

pub fn run(options: &Options) {
    let Workload { session, title, queries, options } = workload(options);
    analytical(session, "tpcds", &title, &queries, (2.0, 15.0), &options);
}

pub fn check(options: &Options) {
    let Workload { mut session, title, queries, options } = workload(options);
    let updates = oracle::updates(&mut session, "tpcds");
    session.run(&format!("SET statement_timeout = '{}s'", options.timeout));
    println!("\n{title}, against the oracle");
    let mut faults = 0.0;
    for (number, query) in (1..).zip(&queries).filter(|(number, _)| options.wants(*number)) {
        let choose = |claimed: &[i32]| sample(&updates, query, claimed, options.sample);
        let (verdicts, _) = oracle::compare(&mut session, &updates, &[Case::new(query)], choose);
        let verdict = &verdicts[0];
        faults += f64::from(!matches!(verdict, Verdict::Agrees { .. }));
        match verdict {
            Verdict::Agrees { checked, conflicts } => {
                println!(
                    "  Q{number:<4} agrees on {checked} neighbors, of which {conflicts} conflict"
                )
            }
            Verdict::BothFail => println!("  Q{number:<4} MISSED: fails on the data"),
            Verdict::Fault(fault) => println!("  Q{number:<4} MISSED: {fault}"),
        }
    }
    target("queries that disagree or have no conflict set", faults, 0.0);
}

/// Up to `size` neighbors that are said to conflict and as many others, for each table that the
/// query names. Those of the remaining tables count as one table's.
fn sample(updates: &[Update], query: &str, claimed: &[i32], size: usize) -> BTreeSet<i32> {
    let query = query.to_lowercase();
    let words: BTreeSet<&str> = query.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let mut strata: BTreeMap<_, Vec<i32>> = BTreeMap::new();
    for Update { id, table, .. } in updates {
        let stratum = (words.get(table.as_str()), claimed.binary_search(id).is_ok());
        strata.entry(stratum).or_default().push(*id);
    }
    let mut random = ChaCha8Rng::seed_from_u64(1);
    strata.values().flat_map(|ids| ids.choose_multiple(&mut random, size)).copied().collect()
}
