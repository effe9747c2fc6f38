//! Window functions.

use super::measures::{Arguments, Measures};
use super::{Lowerer, sort_keys, target_index};
use crate::pg::Result;
use crate::pg::analyze::tree;
use crate::query::*;

/// Built-in functions that give peers the same result, whatever their order.
const BLIND_TO_TIES: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

/// The calls over each window of a query, by the window's number.
#[derive(Default)]
pub(super) struct WindowCalls(Vec<Calls>);

struct Calls {
    window: u32,
    measures: Measures,
    depend_on_ties: bool,
    /// Some call reads its frame, and not just the order.
    read_frame: bool,
}

impl<'q> Lowerer<'q> {
    pub(super) fn window_call(&mut self, window: u32, call: &'q tree::Call) -> Result<Expr> {
        let arguments = Arguments {
            args: self.exprs(&call.args)?,
            order: Vec::new(),
            filter: self.optional(&call.filter)?,
        };
        let all = &mut self.scope(0).windows.0;
        let index = all.iter().position(|calls| calls.window == window).unwrap_or_else(|| {
            all.push(Calls {
                window,
                measures: Measures { are_framed: true, ..Measures::default() },
                depend_on_ties: false,
                read_frame: false,
            });
            all.len() - 1
        });
        let calls = &mut all[index];
        calls.read_frame |= call.function.is_aggregate;
        if let Some(formula) = calls.measures.formula(call, &arguments) {
            return Ok(formula);
        }
        let name = call.function.builtin_name().unwrap_or_default();
        let is_plain_extreme =
            ["min", "max"].contains(&name) && arguments.args[0].ty().has_unique_form();
        if is_plain_extreme {
            return Ok(calls.measures.aggregate(call, arguments, &[]));
        }
        calls.depend_on_ties |= !BLIND_TO_TIES.contains(&name);
        let ranking = match name {
            "row_number" => Some(Ranking::RowNumber),
            "rank" => Some(Ranking::Rank),
            "dense_rank" => Some(Ranking::DenseRank),
            _ => None,
        };
        let other = OtherCall { ranking, ..calls.measures.other(call, arguments) };
        Ok(calls.measures.add(call.ty, Measure::Other(Box::new(other))))
    }

    /// Stacks one operator for each window that the targets use.
    pub(super) fn add_windows(&mut self, mut plan: Plan, targets: &[Expr]) -> Result<Plan> {
        let query = self.scope(0).query;
        let mut stack = Vec::new();
        // Peers are told apart by all that the query goes on to read.
        let mut read: Vec<Column> = targets.iter().flat_map(Expr::columns).collect();
        for mut calls in std::mem::take(&mut self.scope(0).windows).0 {
            let clause = query
                .windows
                .iter()
                .find(|w| w.number == calls.window)
                .expect("a call names its window");
            let mut key = |reference| {
                calls.measures.inputs.column(targets[target_index(query, reference)].clone())
            };
            let partition: Vec<Column> = unique(clause.partition.iter().copied().map(&mut key));
            let order = sort_keys(&clause.order, key);
            let inputs = std::mem::take(&mut calls.measures.inputs.0);
            read.extend(defined(&inputs));
            plan = plan.extend(inputs);
            stack.push((clause, partition, order, calls));
        }
        for (clause, partition, order, calls) in stack {
            // An earlier window's results are among them, so two windows number
            // identical rows alike.
            let available =
                unique(read.iter().copied().filter(|column| plan.columns.contains(column)));
            let ties =
                match calls.depend_on_ties || (clause.frame.counts_rows() && calls.read_frame) {
                    true => SortKey::total(&self.scope(0).input_order, &available),
                    false => Vec::new(),
                };
            let window = Window {
                input: plan,
                partition,
                order,
                ties,
                frame: clause.frame,
                offsets: self.exprs(&clause.offsets)?,
                measures: calls.measures.list,
            };
            plan = Op::Window(window).plan();
        }
        Ok(plan)
    }
}
