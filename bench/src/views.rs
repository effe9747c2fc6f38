//! The workload of section 7 of the QueryMarket paper, on generated word tables.

use pg_test::database::price_of;
use pg_test::{Database, Session};

use crate::Options;
use crate::memory::with_peak_memory;
use crate::timing::{median, milliseconds, target, typical};
use crate::whole_program::{self, Outcome};
use crate::words::{HARD_QUERY, QUERIES, TABLES, Table, join};

/// Every column has `values` values, and a table of pairs half as many rows again.
/// Half the hashtags are words.
fn database(values: usize) -> Database {
    let any = format!("'w' || floor(random() * {values})");
    let pairs = format!(
        "SELECT 'w' || n, 'w' || (row_number() OVER (ORDER BY random()) - 1) FROM generate_series(0, {values} - 1) n
         UNION SELECT {any}, {any} FROM generate_series(1, {values} / 2)"
    );
    let mut db = Database::new(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE en_de (en, de) AS {pairs}; CREATE TABLE en_fr (en, fr) AS {pairs};
         CREATE TABLE wf (word, genre, freq, rank) AS
             SELECT en, de, floor(random() * {values})::int, (row_number() OVER (ORDER BY random()) % {values})::int FROM ({pairs}) p (en, de);
         CREATE TABLE hashtag (word) AS SELECT 'w' || 2 * n FROM generate_series(0, {values} - 1) n;
         ANALYZE"
    ));
    db.sell_by("view", "words", &join(TABLES.iter().map(|table| table.name.into()), ","), "");
    for Table { name, attributes, prices } in TABLES {
        for (position, price) in prices {
            db.run(&format!(
                "SELECT pricing.set_view_price('{name}', '{{{}}}', {price})",
                attributes[*position]
            ));
        }
    }
    db
}

pub fn run(options: &Options) {
    for &values in &options.values {
        let mut db = database(values);
        println!(
            "\nView pricing, {values} values a column\n  query   price ms      MB  method      baseline ms"
        );
        let (mut slowest, mut largest, mut least_speedup) = (0.0, 0.0, f64::INFINITY);
        let wanted = (1..).zip(&QUERIES).filter(|(number, query)| {
            options.wants(*number) && (values < 1_000_000 || query.is_simple())
        });
        for (number, query) in wanted {
            let (sql, mut session) = (query.sql(), db.connect("postgres"));
            let summary =
                format!("SELECT sum(amount), min(method) FROM pricing.explain_price($${sql}$$)");
            let time = |session: &mut Session| match values {
                ..100_000 => typical(5, || session.run(&price_of(&sql))),
                _ => milliseconds(|| session.run(&price_of(&sql))),
            };
            let (time, megabytes) = with_peak_memory(&mut session, time);
            let summary = if values < 1_000_000 { session.value(&summary) } else { "|".into() };
            let (price, method) = summary.split_once('|').expect("there are two columns");
            let baseline = match (values <= 1_000 && options.baseline > 0)
                .then(|| whole_program::price(&mut session, query))
            {
                Some(Outcome::Solved { price: theirs, milliseconds }) => {
                    assert_eq!(price.parse(), Ok(theirs), "{sql}");
                    least_speedup = least_speedup.min(if query.atoms().len() > 1 {
                        milliseconds / time
                    } else {
                        f64::INFINITY
                    });
                    format!("{milliseconds:.0}")
                }
                Some(Outcome::Late) => "over 60000".into(),
                Some(Outcome::TooLarge(tuples)) => format!("{tuples:.0e} tuples"),
                None => "-".into(),
            };
            println!("  Q{number:<4} {time:>10.1} {megabytes:>7.0}  {method:<10} {baseline:>12}");
            (slowest, largest) = (time.max(slowest), megabytes.max(largest));
        }
        if values < 1_000_000 && options.wants(QUERIES.len() + 1) {
            let mut outcome = String::new();
            let time = milliseconds(|| {
                outcome = db
                    .try_rows(&price_of(&HARD_QUERY.sql()))
                    .map_or_else(|error| error.message().into(), |_| "solved".into())
            });
            println!("  a three-way join with projection: {time:.0} ms, {outcome}");
        }
        match values {
            1_000 => {
                target("slowest, ms", slowest, 100.0);
                if least_speedup.is_finite() {
                    target(
                        "time of a join over the baseline's, in percent, at worst",
                        100.0 / least_speedup,
                        1.0,
                    );
                }
                history(&mut db, values);
            }
            100_000 => {
                target("slowest, s", slowest / 1000.0, 5.0);
                target("largest, MB", largest, 1024.0);
            }
            1_000_000 => target("slowest, s", slowest / 1000.0, 10.0),
            _ => {}
        }
    }
}

/// Section 7.2: 30 selections and joins, each on five words out of a fifth of the column.
fn history(db: &mut Database, values: usize) {
    db.run("SELECT pricing.deposit('postgres', 1000000)");
    let tables = [
        "en_de",
        "en_fr",
        "en_de NATURAL JOIN en_fr",
        "en_de JOIN hashtag ON word = en",
        "en_fr JOIN hashtag ON word = en",
    ];
    let query = |index: usize| {
        let words =
            (0..5).map(|word| format!("'w{}'", (index * 5 + word).pow(2) * 37 % (values / 5)));
        format!(
            "SELECT * FROM {} WHERE en IN ({})",
            tables[index % tables.len()],
            join(words, ", ")
        )
    };
    let mut buy_all = |history: &str| {
        db.run(&format!(
            "SELECT pricing.use_view_pricing('words', '{history}', reset_history => true)"
        ));
        let before = db.balance();
        let time = milliseconds(|| (0..30).for_each(|index| _ = db.buy(&query(index))));
        (time, before - db.balance())
    };
    let histories = ["none", "views", "bundle"];
    let rounds: Vec<[(f64, f64); 3]> = (0..9).map(|_| histories.map(&mut buy_all)).collect();
    let times = [0, 1, 2].map(|index| median(rounds.iter().map(|round| round[index].0).collect()));
    for (index, history) in histories.iter().enumerate() {
        println!(
            "  30 purchases with history {history}: {:.0} ms, paid {}",
            times[index], rounds[0][index].1
        );
    }
    target("view history over none", times[1] / times[0], 1.2);
}
