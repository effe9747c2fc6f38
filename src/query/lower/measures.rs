//! Restates aggregate functions over counts and exact sums where it can.
//!
//! Such a formula does not depend on the order of rows, and a change to a few
//! rows changes its parts by a known amount. For integers and numerics it gives
//! PostgreSQL's own digits. Floats are summed exactly and rounded once.

use super::Inputs;
use crate::pg::analyze::tree::{self, Direction, Form};
use crate::pg::{HAS_INFINITE_INTERVALS, Sql, Type};
use crate::query::*;

/// The lowered operands of a call.
pub(super) struct Arguments {
    pub args: Vec<Expr>,
    pub order: Vec<(Expr, Direction)>,
    pub filter: Option<Expr>,
}

/// The measures that an aggregate or a window must compute, and their inputs.
#[derive(Default)]
pub(super) struct Measures {
    pub inputs: Inputs,
    pub list: Vec<(Column, Measure)>,
    /// They are a window's, whose frame may drop rows as it moves.
    pub are_framed: bool,
}

/// The count of the rows that have both of two values, and their sums in the order of [`Product`].
struct Moments {
    count: Expr,
    sums: [Expr; 5],
}

impl Moments {
    fn sum(&self, product: Product) -> Expr {
        self.sums[product as usize - 1].clone()
    }

    /// n·Σab − Σa·Σb, which is n² times the covariance.
    fn comoment(&self, [ab, a, b]: [Product; 3]) -> Expr {
        let parts = [self.count.clone(), self.sum(ab), self.sum(a), self.sum(b)];
        Expr::call(Type::NUMERIC, sql!("$1 * $2 - $3::numeric * $4::numeric"), parts)
    }
}

impl Measures {
    pub fn add(&mut self, ty: Type, measure: Measure) -> Expr {
        if let Some((column, _)) = self.list.iter().find(|(_, known)| *known == measure) {
            return (*column).into();
        }
        let column = Column::new(ty);
        self.list.push((column, measure));
        column.into()
    }

    pub fn aggregate(
        &mut self,
        call: &tree::Call,
        arguments: Arguments,
        input_order: &[SortKey],
    ) -> Expr {
        if let Some(formula) = self.formula(call, &arguments) {
            return formula;
        }
        let filtered: Vec<Expr> =
            arguments.args.iter().map(|a| a.clone().only_if(arguments.filter.as_ref())).collect();
        if let (Some(name @ ("min" | "max")), [value]) =
            (call.function.builtin_name(), &filtered[..])
        {
            let of = self.inputs.column(value.clone());
            return self.add(call.ty, Measure::Extreme { of, greatest: name == "max" });
        }
        let mut other = self.other(call, arguments);
        let ordered: Vec<Column> = sort_columns(&other.order).collect();
        other.order = match (call.ordered_set, call.distinct) {
            // DISTINCT sorts its arguments, and allows no other sort key.
            (true, _) | (_, true) => other.order,
            _ if ordered.is_empty() => SortKey::total(input_order, &other.args),
            _ => SortKey::total(&other.order, &other.args),
        };
        self.add(call.ty, Measure::Other(Box::new(other)))
    }

    /// The call as it stands, over columns.
    pub fn other(&mut self, call: &tree::Call, arguments: Arguments) -> OtherCall {
        let Arguments { args, order, filter } = arguments;
        let mut column = |expr: Expr| self.inputs.column(expr.only_if(filter.as_ref()));
        let order = order
            .into_iter()
            .map(|(key, by)| SortKey { column: column(key), by: SortBy::Value(by) })
            .collect();
        let (args, direct_args) = match call.ordered_set {
            true => (Vec::new(), Some(args)),
            false => (args.into_iter().map(column).collect(), None),
        };
        OtherCall {
            direct_args,
            order,
            variadic: call.variadic,
            distinct: call.distinct,
            filter: filter.map(|filter| self.inputs.column(filter)),
            ..OtherCall::new(call.function.sql(), args)
        }
    }

    /// The call as a formula over counts and sums, if it has one.
    pub fn formula(&mut self, call: &tree::Call, arguments: &Arguments) -> Option<Expr> {
        let name = call.function.builtin_name()?;
        let filter = arguments.filter.as_ref();
        let args: Vec<Expr> =
            arguments.args.iter().map(|arg| arg.clone().only_if(filter)).collect();
        let distinct = call.distinct;
        Some(match (name, &args[..]) {
            ("count", []) if filter.is_none() => self.add(Type::BIGINT, Measure::CountRows),
            ("count", []) => self.count(Expr::int(1).only_if(filter), false),
            ("count", [x]) => self.count(x.clone(), distinct),
            ("bool_and" | "every", [x]) => self.truth(x, sql!("$2 = 0"), sql!("NULLIF($1, true)")),
            ("bool_or", [x]) => self.truth(x, sql!("$2 > 0"), sql!("NULLIF($1, false)")),
            ("sum" | "avg", [x]) if distinct && x.ty().is(Type::INTERVAL) => return None,
            ("sum", [x]) => self.total(x, distinct, call.ty),
            ("avg", [x]) => {
                let ty = if call.ty == Type::INTERVAL { call.ty } else { Type::NUMERIC };
                let parts = [self.total(x, distinct, ty), self.count(x.clone(), distinct)];
                Expr::call(ty, sql!("$1 / NULLIF($2, 0)"), parts).cast(call.ty)
            }
            _ if distinct => return None,
            (
                "var_pop" | "var_samp" | "variance" | "stddev_pop" | "stddev_samp" | "stddev",
                [x],
            ) => self.spread(name, x).cast(call.ty),
            (_, [y, x])
                if name == "corr" || name.starts_with("covar_") || name.starts_with("regr_") =>
            {
                self.regression(name, y, x)?.cast(call.ty)
            }
            _ => return None,
        })
    }

    fn count(&mut self, value: Expr, distinct: bool) -> Expr {
        let of = self.inputs.column(value);
        self.add(Type::BIGINT, Measure::Count { of, distinct })
    }

    fn sum(&mut self, exact_value: Expr, distinct: bool) -> Expr {
        let of = self.inputs.column(exact_value);
        self.add(Measure::sum_type(of), Measure::Sum { of, distinct })
    }

    fn truth(&mut self, x: &Expr, test: Sql, counted: Sql) -> Expr {
        let counts = [
            self.count(x.clone(), false),
            self.count(Expr::call(Type::BOOL, counted, [x.clone()]), false),
        ];
        Expr::call(Type::BOOL, sql!("CASE WHEN $1 > 0 THEN {test} END", test), counts)
    }

    fn total(&mut self, x: &Expr, distinct: bool, ty: Type) -> Expr {
        if !x.ty().is(Type::INTERVAL) {
            return self.sum(exact(x), distinct).cast(ty);
        }
        let fields = [
            sql!("extract(year FROM $1) * 12 + extract(month FROM $1)"),
            sql!("extract(day FROM $1)"),
            sql!(
                "(extract(hour FROM $1) * 60 + extract(minute FROM $1)) * 60000000 + extract(microsecond FROM $1)"
            ),
        ];
        let sums =
            fields.map(|field| self.sum(Expr::call(Type::NUMERIC, field, [x.clone()]), false));
        let finite = sql!(
            "CAST($1::text || ' months ' || $2::text || ' days ' || $3::text || ' microseconds' AS interval)"
        );
        // An infinite interval has infinite days.
        // Two of opposite signs give NaN, which the cast refuses.
        let text = match HAS_INFINITE_INTERVALS {
            true => sql!(
                "CASE WHEN $2 IN ('Infinity', '-Infinity', 'NaN') THEN $2::text::interval ELSE {finite} END",
                finite
            ),
            false => finite,
        };
        Expr::fallible_call(ty, text, sums)
    }

    /// Pruning drops those that no formula reads.
    fn moments(&mut self, x: &Expr, y: &Expr) -> Moments {
        use Product::*;
        let both = Expr::call(
            Type::BOOL,
            sql!("$1 IS NOT NULL AND $2 IS NOT NULL"),
            [y.clone(), x.clone()],
        );
        let both = Some(&both).filter(|_| x != y);
        if x.ty().is_float() && !self.are_framed {
            let count =
                self.count(both.map_or(x.clone(), |both| Expr::int(1).only_if(Some(both))), false);
            let [x, y] = [x, y].map(|own| self.inputs.column(own.clone().cast(Type::DOUBLE)));
            // A quotient gets no more decimals than its operands have.
            let with_spare_decimals = sql!("$1 * 1.00000000000000000000");
            let sum = |product| {
                let sum = self.add(Type::NUMERIC, Measure::FloatSum(FloatSum { x, y, product }));
                Expr::call(Type::NUMERIC, with_spare_decimals.clone(), [sum])
            };
            return Moments { count, sums: [X, Y, XX, YY, XY].map(sum) };
        }
        let [x, y] = [x, y].map(|own| own.clone().only_if(both));
        let times = |a: &Expr, b: &Expr| {
            Expr::finite_call(
                Type::NUMERIC,
                sql!("$1::numeric * $2::numeric"),
                [exact(a), exact(b)],
            )
        };
        let terms = [exact(&x), exact(&y), times(&x, &x), times(&y, &y), times(&x, &y)];
        Moments { count: self.count(x, false), sums: terms.map(|term| self.sum(term, false)) }
    }

    /// Variance and standard deviation, as numeric_stddev_internal computes them.
    fn spread(&mut self, name: &str, x: &Expr) -> Expr {
        let (moments, sample) = (self.moments(x, x), i32::from(!name.ends_with("_pop")));
        let variance = Expr::call(
            Type::NUMERIC,
            sql!(
                "CASE WHEN $1 <= {sample} THEN NULL WHEN $2 <= 0 THEN 0 ELSE $2 / ($1::numeric * ($1 - {sample})) END",
                sample
            ),
            [moments.count.clone(), moments.comoment([Product::XX, Product::X, Product::X])],
        );
        let root = match name.starts_with("var") {
            true => return variance,
            false if x.ty().is_float() => sql!("sqrt($1)"),
            // The extra digits keep the root from being rounded twice.
            false => {
                sql!("round(sqrt(round($1, coalesce(scale($1), 0) + 40)), coalesce(scale($1), 0))")
            }
        };
        Expr::call(Type::NUMERIC, root, [variance])
    }

    fn regression(&mut self, name: &str, y: &Expr, x: &Expr) -> Option<Expr> {
        use Product::*;
        let moments = self.moments(x, y);
        // $1 is n, $2 and $3 are Σx and Σy, and $4 to $6 are the comoments xx, yy and xy.
        let text = match name {
            "regr_count" => return Some(moments.count),
            "regr_avgx" => sql!("$2 / NULLIF($1, 0)"),
            "regr_avgy" => sql!("$3 / NULLIF($1, 0)"),
            "regr_sxx" => sql!("$4 / NULLIF($1, 0)"),
            "regr_syy" => sql!("$5 / NULLIF($1, 0)"),
            "regr_sxy" => sql!("$6 / NULLIF($1, 0)"),
            "covar_pop" => sql!("$6 / NULLIF($1::numeric * $1, 0)"),
            "covar_samp" => sql!("$6 / NULLIF($1::numeric * ($1 - 1), 0)"),
            "regr_slope" => sql!("$6 / NULLIF($4, 0)"),
            "regr_intercept" => sql!("($3 * $4 - $2 * $6) / NULLIF($1 * $4, 0)"),
            "regr_r2" => {
                sql!("CASE WHEN $4 = 0 THEN NULL WHEN $5 = 0 THEN 1 ELSE $6 * $6 / ($4 * $5) END")
            }
            "corr" => sql!("sign($6) * sqrt($6 * $6 / NULLIF($4 * $5, 0))"),
            _ => return None,
        };
        let [xx, yy, xy] = [[XX, X, X], [YY, Y, Y], [XY, X, Y]].map(|sums| moments.comoment(sums));
        let parts = [moments.count.clone(), moments.sum(X), moments.sum(Y), xx, yy, xy];
        Some(Expr::Call(Form::new(Type::NUMERIC, text).into(), parts.to_vec()))
    }
}

/// The value as an integer or a numeric, without any rounding.
fn exact(x: &Expr) -> Expr {
    match x.ty() {
        ty if ty.is_float() => {
            Expr::call(Type::NUMERIC, sql!("pricing.exact_value($1::float8)"), [x.clone()])
        }
        ty if ty.is(Type::MONEY) => x.clone().cast(Type::NUMERIC),
        _ => x.clone(),
    }
}
