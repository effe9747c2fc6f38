//! The seller's report on what things cost.

use pgrx::pg_extern;

use super::arguments::{Text, text};
use crate::market::{datasets, price_report};
use crate::models::report::{Line, Section, Subject};
use crate::pg::{Call, ResultSet, with_fixed_settings};

#[pg_extern(sql = false)]
fn price_report(dataset: Option<Text>, call: Call) {
    ResultSet::entry(call, |rows| {
        with_fixed_settings(|| {
            let dataset = datasets::owned(&text(dataset, "dataset")?)?;
            for Section { member, lines, .. } in price_report::report(&dataset)? {
                for Line { subject, query, price, warning } in lines {
                    let (item, position) = match subject {
                        Subject::Table => ("table", None),
                        Subject::Column(position) => ("column", Some(position)),
                        Subject::Row => ("row", None),
                        Subject::Average(position) => ("average", Some(position)),
                    };
                    let (warning, remedy) = warning.map(|own| (own.text, own.remedy)).unzip();
                    rows.push_texts([
                        Some(member.table.oid.to_u32().to_string()),
                        Some(item.into()),
                        position.map(|position| member.table.attributes[position].name.clone()),
                        price.map(|price| price.to_string()),
                        warning,
                        remedy.flatten().map(|remedy| remedy.to_string()),
                        Some(query.to_string()),
                    ]);
                }
            }
            Ok(())
        })
    });
}
