//! Restates the measures that have no look-up in a sorted group, where the aggregate needs one.

use crate::pg::Type;
use crate::query::compare::printed_as;
use crate::query::*;

pub fn with_plain_measures(plan: Plan) -> Plan {
    let Op::Aggregate(Aggregate { input, keys, measures }) = &plan.op else { return plan };
    let (mut arguments, mut results) = (Vec::new(), passed(keys.clone()));
    let mut restate = |(column, measure): &(Column, Measure)| {
        let mut argument = |value: Expr| {
            let column = Column::new(value.ty());
            arguments.push((column, value));
            column
        };
        let (own, measure) = match *measure {
            Measure::FloatSum(sum) => {
                (*column, Measure::Sum { of: argument(sum.term()), distinct: false })
            }
            Measure::Pick(of) if !of.ty.is_anonymous() => {
                let text =
                    Expr::call(Type::BYTEWISE_TEXT, printed_as(of.ty, &sql!("$1")), [of.into()]);
                (Column::new(text.ty()), Measure::Extreme { of: argument(text), greatest: false })
            }
            _ => (*column, measure.clone()),
        };
        results.push((*column, Expr::from(own).cast(column.ty)));
        (own, measure)
    };
    let restated = measures.iter().map(&mut restate).collect();
    match arguments.is_empty() || !measures.iter().any(|(_, measure)| measure.is_other()) {
        true => plan,
        false => input.clone().extend(arguments).aggregate(keys.clone(), restated).project(results),
    }
}
