//! Figures 2 and 4 of the QIRANA paper, drawn again from this extension's prices.

use pg_test::{Session, data};

use crate::Options;
use crate::chart::{Panel, Series, draw_panels};
use crate::suites::{ssb_database, world_copy};

const FORMULAS: [&str; 4] = ["coverage", "entropy_gain", "shannon_entropy", "q_entropy"];
const COLUMNS: [&str; 13] = [
    "name",
    "continent",
    "region",
    "surfacearea",
    "indepyear",
    "population",
    "lifeexpectancy",
    "gnp",
    "gnpold",
    "localname",
    "governmentform",
    "headofstate",
    "capital",
];

/// One of the paper's queries with a parameter `u`.
struct Family {
    title: &'static str,
    tables: &'static str,
    parameters: &'static [usize],
    query: fn(usize) -> String,
}

const SELECTION: Family = Family {
    title: "the first u countries",
    tables: "country",
    parameters: &[1, 30, 60, 90, 120, 160, 200, 239],
    query: |u| format!("SELECT * FROM country WHERE id <= {u}"),
};
const PROJECTION: Family = Family {
    title: "the first u columns",
    tables: "country",
    parameters: &[1, 2, 4, 6, 8, 10, 13],
    query: |u| format!("SELECT {} FROM country", COLUMNS[..u].join(", ")),
};
const JOIN: Family = Family {
    title: "languages spoken by under u%",
    tables: "country,countrylanguage",
    parameters: &[1, 5, 20, 60, 101],
    query: |u| {
        format!(
            "SELECT * FROM country JOIN countrylanguage ON code = countrycode WHERE percentage < {u}"
        )
    },
};
const GROUPING: Family = Family {
    title: "averages of the first u regions",
    tables: "country",
    parameters: &[1, 5, 10, 15, 20, 25],
    query: |u| format!("SELECT region, avg(lifeexpectancy) FROM country GROUP BY region LIMIT {u}"),
};

impl Family {
    fn series(&self, session: &mut Session, name: &str) -> Series {
        Series {
            name: name.into(),
            points: self
                .parameters
                .iter()
                .map(|u| (*u as f64, session.price(&(self.query)(*u))))
                .collect(),
        }
    }
}

fn sell(session: &mut Session, tables: &str, arguments: &str) {
    session.run("SELECT pricing.drop_dataset(name) FROM pricing.datasets");
    session.sell("world", tables, 1);
    session
        .run(&format!("SELECT pricing.use_support_pricing('world', 100, seed => 1, {arguments})"));
}

pub fn draw(options: &Options) {
    let Some(mut world) = world_copy(options) else { return };
    let mut figure_4 = vec![
        sizes(&mut world, &SELECTION, "4a"),
        sizes(&mut world, &PROJECTION, "4b"),
        swap_ratios(&mut world),
    ];
    if let Some((mut ssb, folder)) = ssb_database(options) {
        let instance = |i: usize| {
            let (year, discount, quantity) = (1992 + i * 3 % 7, i * 5 % 9, 2 + i * 17 % 49);
            format!(
                "SELECT sum(lo_extendedprice * lo_discount) FROM lineorder, date WHERE lo_orderdate = d_datekey
                 AND d_year = {year} AND lo_discount BETWEEN {discount} AND {discount} + 2 AND lo_quantity < {quantity}"
            )
        };
        figure_4.push(savings(
            &mut ssb,
            "4e: total for the SSB queries",
            &data::queries(&folder.join("queries.sql")),
        ));
        figure_4.push(savings(
            &mut ssb,
            "4g: total for instances of SSB Q1.1",
            &(0..25).map(instance).collect::<Vec<_>>(),
        ));
    }
    for (name, panels, columns) in
        [("figure-2.svg", formulas_and_samplings(&mut world), 4), ("figure-4.svg", figure_4, 3)]
    {
        for panel in &panels {
            println!("\n{}", panel.title);
            for series in &panel.series {
                let points: Vec<String> =
                    series.points.iter().map(|(x, price)| format!("{x}: {price:.2}")).collect();
                println!("  {}  {}", series.name, points.join(", "));
            }
        }
        options.save_chart(name, &draw_panels(&panels, columns));
    }
}

fn formulas_and_samplings(session: &mut Session) -> Vec<Panel> {
    let families = [SELECTION, PROJECTION, GROUPING, JOIN];
    let mut panels = Vec::new();
    for sampling in ["neighbors", "uniform"] {
        let mut row: Vec<Panel> = families
            .iter()
            .map(|family| Panel {
                title: format!("{sampling}: {}", family.title),
                series: Vec::new(),
            })
            .collect();
        for formula in FORMULAS {
            for (index, (family, panel)) in families.iter().zip(&mut row).enumerate() {
                if index == 0 || families[index - 1].tables != family.tables {
                    sell(
                        session,
                        family.tables,
                        &format!(
                            "support_size => 1000, formula => '{formula}', sampling => '{sampling}'"
                        ),
                    );
                }
                panel.series.push(family.series(session, formula));
            }
        }
        panels.extend(row);
    }
    panels
}

fn sizes(session: &mut Session, family: &Family, number: &str) -> Panel {
    let of_size = |size: usize| {
        sell(session, family.tables, &format!("support_size => {size}"));
        family.series(session, &format!("{size} neighbors"))
    };
    Panel {
        title: format!("{number}: {}", family.title),
        series: [10, 100, 1000, 100_000].map(of_size).into(),
    }
}

fn swap_ratios(session: &mut Session) -> Panel {
    let queries = [
        ("the average population", "SELECT avg(population) FROM country"),
        ("countries above 2 billion", "SELECT name FROM country WHERE population > 2e9"),
    ];
    let mut series = queries.map(|(name, _)| Series { name: name.into(), points: Vec::new() });
    for ratio in [0.0, 0.25, 0.5, 0.75, 1.0] {
        sell(session, "country", &format!("support_size => 1000, swap_ratio => {ratio}"));
        session.run("SELECT pricing.set_domain_range('country', 'population', '0', '2147483647')");
        series
            .iter_mut()
            .zip(queries)
            .for_each(|(series, (_, query))| series.points.push((ratio, session.price(query))));
    }
    Panel { title: "4c: by swap_ratio".into(), series: series.into() }
}

/// What the first n queries cost at their list prices, and one buyer in turn.
fn savings(session: &mut Session, title: &str, queries: &[String]) -> Panel {
    let mut series = ["list prices", "with history"]
        .map(|name| Series { name: name.into(), points: Vec::new() });
    session.run("BEGIN; SELECT pricing.set_credit_limit('postgres', 100)");
    let mut listed = 0.0;
    for (count, query) in (1..).zip(queries) {
        listed += session.price(query);
        session.buy(query);
        series[0].points.push((count.into(), listed));
        series[1].points.push((count.into(), -session.balance()));
    }
    session.run("ROLLBACK");
    Panel { title: title.into(), series: series.into() }
}
