//! Measures time to price over time to run. docs/performance.md has the method.

mod acquisition;
mod chart;
mod everyday;
mod figures;
mod floor;
mod limits;
mod loads;
mod market;
mod markets;
mod memory;
mod plain;
mod prices;
mod provenance;
mod small;
mod suites;
mod throughput;
mod timing;
mod tpcds;
mod tuples;
mod views;
mod whole_program;
mod words;

use std::path::PathBuf;
use std::process::exit;

const USAGE: &str = "usage: make bench BENCH='[suite...] [option...]'
suites (all by default):
  everyday tpcds tpcds-oracle
  tpch ssb dblp world club lookup scaling memory
  purchases writes loads formulas points prices figures
  floor thrifty owners plain small
  views provenance tuples savings acquisition throughput
options:
  --scale N       the TPC-H scale factor, the millions of rows of loads, and a
                  factor on the sizes of everyday and tpcds (1)
  --neighbors N   the support size, except on everyday, tpcds, world and club (100000)
  --values 100,1000  the sizes of the columns under view pricing (100 to 1000000)
  --workers N     max_parallel_workers_per_gather, for both times (2)
  --queries 1,6   only these queries of each suite
  --repeats N     timed calls of each query and its price, of which the median counts (3)
  --floor N       the floor in the suites that time queries, such as 0 for none (0.5)
  --timeout N     seconds after which a query counts as having no price (30)
  --sample N      neighbors of each table, with a conflict and without, in tpcds-oracle (3)
  --baseline N    neighbors on which to time the paper's baseline (8)
  --data FOLDER   holds ssb, dblp, world and club, which are skipped without it
  --charts FOLDER draws the ratios and the paper's figures there, as SVG";

const SUITES: &[&str] = &[
    "everyday",
    "tpcds",
    "tpcds-oracle",
    "tpch",
    "ssb",
    "dblp",
    "world",
    "club",
    "lookup",
    "scaling",
    "memory",
    "purchases",
    "writes",
    "loads",
    "formulas",
    "points",
    "prices",
    "figures",
    "floor",
    "thrifty",
    "owners",
    "plain",
    "small",
    "views",
    "provenance",
    "tuples",
    "savings",
    "acquisition",
    "throughput",
];

#[derive(Clone)]
pub struct Options {
    suites: Vec<String>,
    scale: f64,
    neighbors: usize,
    workers: usize,
    values: Vec<usize>,
    queries: Option<Vec<usize>>,
    repeats: usize,
    floor: f64,
    timeout: usize,
    sample: usize,
    baseline: usize,
    data: PathBuf,
    charts: Option<PathBuf>,
}

impl Options {
    fn wants(&self, query: usize) -> bool {
        self.queries.as_ref().is_none_or(|numbers| numbers.contains(&query))
    }

    fn save_chart(&self, name: &str, svg: &str) {
        if let Some(folder) = &self.charts {
            std::fs::write(folder.join(name), svg).expect("the chart can be written");
        }
    }
}

fn numbers(list: &str) -> Option<Vec<usize>> {
    list.split(',').map(|number| number.parse().ok()).collect()
}

fn parse(mut arguments: impl Iterator<Item = String>) -> Option<Options> {
    let mut options = Options {
        suites: Vec::new(),
        scale: 1.0,
        neighbors: 100_000,
        workers: 2,
        values: vec![100, 1_000, 100_000, 1_000_000],
        queries: None,
        repeats: 3,
        floor: 0.5,
        timeout: 30,
        sample: 3,
        baseline: 8,
        data: pg_test::data::root(),
        charts: None,
    };
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--scale" => options.scale = arguments.next()?.parse().ok()?,
            "--neighbors" => options.neighbors = arguments.next()?.parse().ok()?,
            "--workers" => options.workers = arguments.next()?.parse().ok()?,
            "--repeats" => options.repeats = arguments.next()?.parse().ok().filter(|n| *n > 0)?,
            "--floor" => options.floor = arguments.next()?.parse().ok()?,
            "--timeout" => options.timeout = arguments.next()?.parse().ok()?,
            "--sample" => options.sample = arguments.next()?.parse().ok()?,
            "--baseline" => options.baseline = arguments.next()?.parse().ok()?,
            "--queries" => options.queries = Some(numbers(&arguments.next()?)?),
            "--values" => options.values = numbers(&arguments.next()?)?,
            "--data" => options.data = arguments.next()?.into(),
            "--charts" => options.charts = Some(arguments.next()?.into()),
            suite if SUITES.contains(&suite) => options.suites.push(argument),
            _ => return None,
        }
    }
    if options.suites.is_empty() {
        options.suites = SUITES.iter().map(|suite| suite.to_string()).collect();
    }
    Some(options)
}

fn main() {
    let Some(options) = parse(std::env::args().skip(1)) else {
        eprintln!("{USAGE}");
        exit(2);
    };
    let mut charted = Vec::new();
    for suite in &options.suites {
        match suite.as_str() {
            "everyday" => everyday::run(&options),
            "tpcds" => tpcds::run(&options),
            "tpcds-oracle" => tpcds::check(&options),
            "tpch" => charted.push(suites::tpch(&options)),
            "ssb" => charted.extend(suites::ssb(&options)),
            "dblp" => suites::dblp(&options),
            "world" => suites::world(&options),
            "club" => suites::club(&options),
            "lookup" => limits::lookup(&options),
            "scaling" => limits::scaling(&options),
            "memory" => limits::memory(&options),
            "purchases" => market::purchases(&options),
            "writes" => market::writes(&options),
            "loads" => loads::run(&options),
            "formulas" => market::formulas(&options),
            "points" => market::price_points(&options),
            "prices" => prices::run(&options),
            "floor" => floor::honest_buyers(&options),
            "thrifty" => floor::thrifty_buyer(),
            "owners" => floor::large_purchases(),
            "plain" => plain::run(),
            "small" => small::run(&options),
            "views" => views::run(&options),
            "provenance" => provenance::run(&options),
            "tuples" => tuples::overheads(&options),
            "savings" => tuples::savings(),
            "acquisition" => acquisition::run(&options),
            "throughput" => throughput::run(),
            _ => figures::draw(&options),
        }
        if !charted.is_empty() {
            options.save_chart("ratios.svg", &chart::draw(&charted));
        }
    }
}
