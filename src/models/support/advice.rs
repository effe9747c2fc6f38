//! Warns, in a price report, of support prices that a seller would not expect.

use super::catalog::settings::Census;
use super::catalog::support_rows::column_bit;
use super::catalog::{neighbor, price_point};
use super::shares::FAR;
use super::{SupportSet, points};
use crate::catalog::Amount;
use crate::models::report::{Line, Section, Subject, call_for_refresh};
use crate::pg::analyze::analyze;
use crate::pg::{Result, Sql};
use crate::query::{Style, lower};

/// With this share of the rows written, a refresh is due.
const MOST_DRIFT: f64 = 0.1;
/// An average is dear at one part in so many of its column's price.
const DEAR_AVERAGE: usize = 4;
/// The remedy prices it at one part in so many.
const FAIR_AVERAGE: usize = 10;
/// A row is dear at so many times its part of the table's price.
const DEAR_ROW: usize = 10;

impl SupportSet<'_> {
    pub(super) fn advise(&self, sections: &mut [Section]) {
        // The other warnings would go by prices that are about to change.
        if self.advise_refresh(sections) {
            return;
        }
        self.advise_shares(sections);
        self.advise_min_price(sections);
        for section in sections {
            self.advise_average(section);
            self.advise_fit(section);
            self.advise_floor(section);
        }
    }

    fn name(&self) -> Sql {
        Sql::literal(&self.dataset.name)
    }

    /// Whether the seller has given the line's price, or what a buyer would pay for its query.
    /// A price point on another query of the same price, such as a sum for an average, counts.
    fn is_meant(&self, line: &Line) -> bool {
        let points = price_point::load(self.dataset, price_point::Kind::Price);
        let has_amount = || -> Result<bool> {
            let lowered = lower(&analyze(line.query.as_str())?.query, Style::default())?;
            Ok(!points::amounts_for(self.dataset, &lowered).is_empty())
        };
        points.iter().any(|point| Some(point.price) == line.price) || has_amount().unwrap_or(false)
    }

    fn advise_refresh(&self, sections: &mut [Section]) -> bool {
        let mut is_due = false;
        for section in sections {
            let drift = self.drift_of(section.member);
            if drift >= MOST_DRIFT {
                let text = format!(
                    "{:.0}% of its rows were written since the last refresh",
                    100.0 * drift
                );
                section.lines[0].warn(text, call_for_refresh(self.dataset));
                is_due = true;
            }
        }
        is_due
    }

    fn advise_shares(&self, sections: &mut [Section]) {
        let sizes = self.equal_sharers();
        let Some(&(largest, most)) = sizes.last() else { return };
        let place = |sections: &[Section], id| sections.iter().position(|own| own.member.id == id);
        let price_of_largest =
            place(sections, largest.id).and_then(|at| sections[at].lines[0].price);
        for (member, size) in sizes.into_iter().filter(|(_, size)| most > FAR * size) {
            let Some(at) = place(sections, member.id) else { continue };
            let line = &mut sections[at].lines[0];
            // Price points may have put it right.
            if line
                .price
                .zip(price_of_largest)
                .is_some_and(|(own, other)| own.units() * most > FAR * other.units() * size)
                && !self.is_meant(line)
            {
                let text = format!(
                    "it has the same share of the price as {}, which is {:.0} times its size",
                    largest.table,
                    most / size
                );
                line.warn(text, self.call_for_shares_by_size());
            }
        }
    }

    /// Only under a floor is a lower minimum safe: without one, it is all that most rows cost.
    fn advise_min_price(&self, sections: &mut [Section]) {
        let min_price = self.min_price();
        let part_of_a_row = |section: &Section| {
            let rows = Census::load(section.member).filter(|own| own.neighbors > 0)?.rows;
            let mut price = section.lines[0].price?;
            // The minimum may be what the whole table costs, too.
            if price == min_price && self.settings.is_additive() {
                price = neighbor::entries(section.member).iter().map(|entry| entry.weight).sum();
            }
            let part = price.share(0, rows as usize).round_up();
            (price.round_down() > Amount::ZERO).then_some(part.max(Amount::from_millionths(1)))
        };
        let parts: Vec<Option<Amount>> = sections.iter().map(part_of_a_row).collect();
        let Some(&least) = parts.iter().flatten().min().filter(|_| self.dataset.floor > 0.0) else {
            return;
        };
        for (section, part) in sections.iter_mut().zip(parts) {
            if let Some(part) = part.filter(|part| min_price > part.repeated(DEAR_ROW))
                && let Some(line) =
                    section.lines.iter_mut().find(|line| line.subject == Subject::Row)
                && line.price == Some(min_price)
            {
                let times = min_price.units() / part.units();
                line.warn(
                    format!("min_price makes a row cost {times:.0} times its part of the table"),
                    sql!(
                        "SELECT pricing.alter_dataset({name}, min_price => {least})",
                        name = self.name(),
                        least
                    ),
                );
            }
        }
    }

    /// A table that has a warning of its own is about to get other prices.
    fn advise_average(&self, section: &mut Section) {
        let price_of = |subject| section.lines.iter().find(|line| line.subject == subject)?.price;
        let Some(Subject::Average(position)) = section.lines.last().map(|line| line.subject) else {
            return;
        };
        let (Some(average), Some(column)) =
            (price_of(Subject::Average(position)), price_of(Subject::Column(position)))
        else {
            return;
        };
        let fair = column.share(0, FAIR_AVERAGE).round_up();
        let is_movable = self.settings.is_additive() && average < self.settings.price;
        if !is_movable || section.lines[0].warning.is_some() || fair < self.min_price() {
            return;
        }
        let Some(line) = section.lines.last_mut() else { return };
        if average.repeated(DEAR_AVERAGE) > column && !self.is_meant(line) {
            let share = 100.0 * average.units() / column.units();
            line.warn(
                format!("this one number costs {share:.0}% of its column"),
                sql!(
                    "SELECT pricing.set_price_point({name}, {query}, {fair})",
                    name = self.name(),
                    query = Sql::literal(line.query.as_str()),
                    fair
                ),
            );
        }
    }

    fn advise_fit(&self, section: &mut Section) {
        if !price_point::has_valuations(self.dataset) {
            return;
        }
        let entries = neighbor::entries(section.member);
        for line in &mut section.lines {
            let Subject::Column(position) = line.subject else { continue };
            let mut own =
                entries.iter().filter(|entry| entry.changed & column_bit(position) != 0).peekable();
            if own.peek().is_some()
                && own.map(|entry| entry.weight).sum::<Amount>().round_down() == Amount::ZERO
            {
                line.warn(
                    "the fitted prices leave this column no weight".into(),
                    sql!("SELECT pricing.fit_prices({name}, '{{}}', '{{}}')", name = self.name()),
                );
            }
        }
    }

    fn advise_floor(&self, section: &mut Section) {
        if self.dataset.floor == 0.0 {
            section.lines[0].warn(
                "without a floor, its keys and the rows that no neighbor changes cost only min_price".into(),
                sql!("SELECT pricing.alter_dataset({name}, floor => 0.5)", name = self.name()),
            );
        }
    }
}
