//! The workloads, and their targets.

use std::path::PathBuf;

use pg_test::{Server, Session, data, tpch};

use crate::Options;
use crate::memory::with_peak_memory;
use crate::timing::{Report, Timing, measure, median, milliseconds, print, target, target_over};

pub const DEFAULT_SUPPORT_SIZE: usize = 10_000;

/// A session in a database with the extension, which `fill` fills unless an earlier suite has.
pub fn database(name: &str, options: &Options, fill: impl FnOnce(&mut Session)) -> Session {
    let mut admin = Server::shared().connect("postgres", "postgres");
    let is_new =
        !admin.holds(&format!("EXISTS (SELECT FROM pg_database WHERE datname = '{name}')"));
    if is_new {
        admin.run(&format!("CREATE DATABASE \"{name}\""));
    }
    let mut session = Server::shared().connect(name, "postgres");
    session.run(&format!(
        "CREATE EXTENSION IF NOT EXISTS pg_pricing; SET max_parallel_workers_per_gather = {}",
        options.workers
    ));
    if is_new {
        eprintln!("loading {name}");
        fill(&mut session);
        session.run("VACUUM ANALYZE");
        session.run("CHECKPOINT");
    }
    session
}

/// Puts tables on sale, unless they are with this many neighbors. Returns the seconds that it took.
pub fn sell(session: &mut Session, dataset: &str, tables: &str, neighbors: usize) -> Option<f64> {
    let size = session
        .lines(&format!("SELECT support_size FROM pricing.datasets WHERE name = '{dataset}'"));
    if size == [neighbors.to_string()] {
        return None;
    }
    if !size.is_empty() {
        session.run(&format!("SELECT pricing.drop_dataset('{dataset}')"));
    }
    let seconds = milliseconds(|| session.sell(dataset, tables, neighbors)) / 1000.0;
    session.run("VACUUM ANALYZE pricing.neighbor");
    session.run("CHECKPOINT");
    Some(seconds)
}

/// Runs `work` with the default minimum price and a floor, both of which [`sell`] turns off.
pub fn with_floor<T>(
    session: &mut Session,
    dataset: &str,
    floor: f64,
    work: impl FnOnce(&mut Session) -> T,
) -> T {
    let terms = |terms: &str| {
        format!(
            "SELECT pricing.alter_dataset(name, {terms}) FROM pricing.datasets WHERE name = '{dataset}'"
        )
    };
    session.run(&terms(&format!("min_price => price / support_size, floor => {floor}")));
    let result = work(session);
    session.run(&terms("min_price => 0, floor => 0"));
    result
}

pub fn tpch_database(options: &Options) -> Session {
    database(&format!("tpch_{}", options.scale), options, |session| {
        tpch::load(session, options.scale)
    })
}

pub fn tpch_queries() -> Vec<String> {
    (1..=22).map(tpch::query).collect()
}

/// A public data set in a database of its own, and its folder.
pub fn public_database(set: &str, options: &Options) -> Option<(Session, PathBuf)> {
    let folder = data::folder_in(&options.data, set)?;
    Some((database(set, options, |_| Server::shared().load(set, &folder.join("load.sql"))), folder))
}

/// Times queries with the floor on. The targets are for the mean ratio and the worst.
pub fn analytical(
    mut session: Session,
    dataset: &str,
    title: &str,
    queries: &[String],
    (mean, worst): (f64, f64),
    options: &Options,
) -> Report {
    let (report, megabytes) = with_floor(&mut session, dataset, options.floor, |session| {
        with_peak_memory(session, |session| measure(session, title, queries, options))
    });
    print(&mut session, dataset, &report, options);
    target_over(&[&report], "geometric mean of the ratios", report.mean_of(Timing::ratio), mean);
    target_over(&[&report], "worst ratio", report.worst_ratio(), worst);
    target("the backend's peak private memory, MB", megabytes, 512.0);
    report
}

pub fn title(name: &str, options: &Options) -> String {
    format!("{name}, scale {}, {} neighbors", options.scale, options.neighbors)
}

pub fn tpch(options: &Options) -> Report {
    let mut session = tpch_database(options);
    let seconds = sell(&mut session, "tpch", tpch::TABLES, options.neighbors);
    let title = title("TPC-H", options);
    let report = analytical(session, "tpch", &title, &tpch_queries(), (0.7, 4.0), options);
    for (number, limit) in [(1, 0.25), (6, 0.25), (3, 1.0), (12, 1.0), (14, 1.0)] {
        if let Some(timing) = report.timing(number) {
            target(&format!("Q{number}"), timing.ratio(), limit);
        }
    }
    if let Some(seconds) = seconds {
        target("drawing the support set, s", seconds, 60.0);
    }
    report
}

pub fn ssb_database(options: &Options) -> Option<(Session, PathBuf)> {
    let folder = data::folder_in(&options.data, "ssb")?;
    let mut session = tpch_database(options);
    if session.holds("to_regnamespace('ssb') IS NULL") {
        Server::shared()
            .load(&session.value("SELECT current_database()"), &folder.join("from_tpch.sql"));
        session.run("VACUUM ANALYZE");
    }
    session.run("SET search_path = ssb");
    sell(&mut session, "ssb", "date,part,supplier,customer,lineorder", options.neighbors);
    Some((session, folder))
}

pub fn ssb(options: &Options) -> Option<Report> {
    let (session, folder) = ssb_database(options)?;
    let queries = data::queries(&folder.join("queries.sql"));
    Some(analytical(session, "ssb", &title("SSB", options), &queries, (1.2, 4.0), options))
}

pub fn dblp(options: &Options) {
    let Some((mut session, folder)) = public_database("dblp", options) else { return };
    sell(&mut session, "dblp", "dblp", options.neighbors);
    let title = format!("DBLP, {} neighbors", options.neighbors);
    let queries = data::queries(&folder.join("queries.sql"));
    let report = with_floor(&mut session, "dblp", options.floor, |session| {
        measure(session, &title, &queries, options)
    });
    print(&mut session, "dblp", &report, options);
    let slow = report.timings.iter().filter(|timing| timing.price_ms >= 100.0);
    target_over(
        &[&report],
        "worst ratio among those that take 100 ms or more",
        slow.map(Timing::ratio).fold(0.0, f64::max),
        3.0,
    );
}

pub fn world_database(options: &Options) -> Option<(Session, PathBuf)> {
    let (mut session, folder) = public_database("world", options)?;
    sell(&mut session, "world", "city,country,countrylanguage", DEFAULT_SUPPORT_SIZE);
    Some((session, folder))
}

/// As the paper has it: each country with a number, and 13 attributes that can change.
pub fn world_copy(options: &Options) -> Option<Session> {
    let folder = data::folder_in(&options.data, "world")?;
    Some(database("figures", options, |session| {
        Server::shared().load("figures", &folder.join("load.sql"));
        session.run("ALTER TABLE country DROP code2, ADD id int GENERATED ALWAYS AS IDENTITY");
    }))
}

pub fn world(options: &Options) {
    let Some((mut session, folder)) = world_database(options) else { return };
    let mut of = |title: &str, file: &str| {
        measure(&mut session, title, &data::queries(&folder.join(file)), options)
    };
    let report = of("world, the QIRANA paper's queries", "qirana_queries.sql");
    target_over(&[&report], "median, ms", summary(&report), 50.0);
    summary(&of("world, Spider's queries", "spider_queries.sql"));
}

pub fn club(options: &Options) {
    let Some((mut session, folder)) = public_database("club", options) else { return };
    sell(&mut session, "club", "cd.bookings,cd.facilities,cd.members", DEFAULT_SUPPORT_SIZE);
    summary(&measure(&mut session, "club", &data::queries(&folder.join("queries.sql")), options));
}

/// Prints a line for a suite of small queries, and returns the median time to price.
fn summary(report: &Report) -> f64 {
    let middle = median(report.timings.iter().map(|timing| timing.price_ms).collect());
    let batched = report.timings.iter().filter(|timing| timing.is_batched).count();
    let mut slowest: Vec<&Timing> = report.timings.iter().collect();
    slowest.sort_by(|a, b| b.price_ms.total_cmp(&a.price_ms));
    let slowest: Vec<String> = slowest
        .iter()
        .take(5)
        .map(|timing| format!("Q{} {:.0} ms", timing.number, timing.price_ms))
        .collect();
    println!("\n{}, {DEFAULT_SUPPORT_SIZE} neighbors", report.title);
    println!(
        "  {batched} of {} batched; median {middle:.1} ms; slowest {}",
        report.timings.len(),
        slowest.join(", ")
    );
    report.print_failures();
    middle
}
