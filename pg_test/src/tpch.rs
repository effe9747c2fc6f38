//! TPC-H: the tables and the 22 queries, from the tpchgen crate.

use std::collections::HashSet;
use std::fmt::Display;
use std::io::{BufWriter, Write};

use tpchgen::csv::*;
use tpchgen::generators::*;

use crate::Session;

pub const TABLES: &str = "region,nation,part,supplier,partsupp,customer,orders,lineitem";

const MONEY: &str = "numeric(15,2)";

struct Table {
    name: &'static str,
    key: &'static str,
    /// Names without the prefix that the key shows, and their one type.
    columns: &'static [(&'static str, &'static str)],
}

const REGION: Table = Table {
    name: "region",
    key: "r_regionkey",
    columns: &[("regionkey", "int"), ("name", "char(25)"), ("comment", "varchar(152)")],
};

const NATION: Table = Table {
    name: "nation",
    key: "n_nationkey",
    columns: &[
        ("nationkey", "int"),
        ("name", "char(25)"),
        ("regionkey", "int"),
        ("comment", "varchar(152)"),
    ],
};

const PART: Table = Table {
    name: "part",
    key: "p_partkey",
    columns: &[
        ("partkey", "int"),
        ("name", "varchar(55)"),
        ("mfgr", "char(25)"),
        ("brand", "char(10)"),
        ("type", "varchar(25)"),
        ("size", "int"),
        ("container", "char(10)"),
        ("retailprice", MONEY),
        ("comment", "varchar(23)"),
    ],
};

const SUPPLIER: Table = Table {
    name: "supplier",
    key: "s_suppkey",
    columns: &[
        ("suppkey", "int"),
        ("name", "char(25)"),
        ("address", "varchar(40)"),
        ("nationkey", "int"),
        ("phone", "char(15)"),
        ("acctbal", MONEY),
        ("comment", "varchar(101)"),
    ],
};

const PARTSUPP: Table = Table {
    name: "partsupp",
    key: "ps_partkey, ps_suppkey",
    columns: &[
        ("partkey suppkey availqty", "int"),
        ("supplycost", MONEY),
        ("comment", "varchar(199)"),
    ],
};

const CUSTOMER: Table = Table {
    name: "customer",
    key: "c_custkey",
    columns: &[
        ("custkey", "int"),
        ("name", "varchar(25)"),
        ("address", "varchar(40)"),
        ("nationkey", "int"),
        ("phone", "char(15)"),
        ("acctbal", MONEY),
        ("mktsegment", "char(10)"),
        ("comment", "varchar(117)"),
    ],
};

const ORDERS: Table = Table {
    name: "orders",
    key: "o_orderkey",
    columns: &[
        ("orderkey custkey", "int"),
        ("orderstatus", "char(1)"),
        ("totalprice", MONEY),
        ("orderdate", "date"),
        ("orderpriority clerk", "char(15)"),
        ("shippriority", "int"),
        ("comment", "varchar(79)"),
    ],
};

const LINEITEM: Table = Table {
    name: "lineitem",
    key: "l_orderkey, l_linenumber",
    columns: &[
        ("orderkey partkey suppkey linenumber", "int"),
        ("quantity extendedprice discount tax", MONEY),
        ("returnflag linestatus", "char(1)"),
        ("shipdate commitdate receiptdate", "date"),
        ("shipinstruct", "char(25)"),
        ("shipmode", "char(10)"),
        ("comment", "varchar(44)"),
    ],
};

impl Table {
    /// Each of the rows prints as a line of CSV.
    fn load(&self, session: &mut Session, rows: impl Iterator<Item = impl Display>) {
        let Self { name, key, columns } = *self;
        let prefix = key.split_once('_').map_or("", |(prefix, _)| prefix);
        let each = |(names, ty): &(&str, &str)| {
            names.split(' ').map(|n| format!("{prefix}_{n} {ty} NOT NULL")).collect::<Vec<_>>()
        };
        session.run(&format!(
            "CREATE TABLE {name} ({})",
            columns.iter().flat_map(each).collect::<Vec<_>>().join(", ")
        ));
        let mut copy = BufWriter::new(
            session.client.copy_in(&format!("COPY {name} FROM STDIN CSV")).expect("COPY starts"),
        );
        rows.for_each(|row| writeln!(copy, "{row}").expect("the server takes a row"));
        copy.into_inner().ok().and_then(|copy| copy.finish().ok()).expect("COPY ends");
        session.run(&format!("ALTER TABLE {name} ADD PRIMARY KEY ({key})"));
    }
}

/// Loads the tables into schema public, with their primary keys and two more indexes.
pub fn load(session: &mut Session, scale: f64) {
    REGION.load(session, RegionGenerator::new(scale, 1, 1).iter().map(RegionCsv::new));
    NATION.load(session, NationGenerator::new(scale, 1, 1).iter().map(NationCsv::new));
    PART.load(session, PartGenerator::new(scale, 1, 1).iter().map(PartCsv::new));
    SUPPLIER.load(session, SupplierGenerator::new(scale, 1, 1).iter().map(SupplierCsv::new));
    // Below scale 0.01 the generator repeats some keys.
    let mut pairs = HashSet::new();
    let supplies = PartSuppGenerator::new(scale, 1, 1)
        .iter()
        .filter(|row| pairs.insert((row.ps_partkey, row.ps_suppkey)));
    PARTSUPP.load(session, supplies.map(PartSuppCsv::new));
    CUSTOMER.load(session, CustomerGenerator::new(scale, 1, 1).iter().map(CustomerCsv::new));
    ORDERS.load(session, OrderGenerator::new(scale, 1, 1).iter().map(OrderCsv::new));
    LINEITEM.load(session, LineItemGenerator::new(scale, 1, 1).iter().map(LineItemCsv::new));
    // Without them the correlated subqueries of Q17, Q20 and Q22 take hours to run.
    session
        .run("CREATE INDEX ON lineitem (l_partkey, l_suppkey); CREATE INDEX ON orders (o_custkey)");
    session.run("VACUUM ANALYZE");
}

/// The specification's validation parameters for each query, and its row limit.
const PARAMETERS: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15|BRASS|EUROPE", Some(100)),
    ("BUILDING|1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA|1994-01-01", None),
    ("1994-01-01|0.06|24", None),
    ("FRANCE|GERMANY", None),
    ("BRAZIL|AMERICA|ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY|0.0001", None),
    ("MAIL|SHIP|1994-01-01", None),
    ("special|requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9", None),
    ("Brand#23|MED BOX", None),
    ("300", Some(100)),
    ("Brand#12|Brand#23|Brand#34|1|10|20", None),
    ("forest|1994-01-01|CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13|31|23|29|30|18|17", None),
];

pub fn query(number: usize) -> String {
    query_with(number, PARAMETERS[number - 1].0)
}

/// A query with other parameters, which `|` separates.
pub fn query_with(number: usize, parameters: &str) -> String {
    let template = tpchgen::q_and_a::queries::query(number as i32).expect("there are 22 queries");
    let mut text = template.replace("day (3)", "day").replace(":s", "0");
    for (index, value) in parameters.split('|').enumerate().collect::<Vec<_>>().into_iter().rev() {
        text = text.replace(&format!(":{}", index + 1), value);
    }
    // Q15 creates a view, reads it and drops it; the specification allows a CTE instead.
    let query = match text.split(';').map(str::trim).collect::<Vec<_>>()[..] {
        [view, select, _, _] => {
            format!(
                "{}) {select}",
                view.replacen("create view", "with", 1).replacen(") as", ") as (", 1)
            )
        }
        _ => text.trim().trim_end_matches(';').to_owned(),
    };
    let limit = PARAMETERS[number - 1].1.map_or(String::new(), |rows| format!(" limit {rows}"));
    query.split_whitespace().collect::<Vec<_>>().join(" ") + &limit
}
