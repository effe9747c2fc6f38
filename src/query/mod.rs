//! The query tree and its rewrites: from a user's text to an algebra in which
//! every choice that SQL leaves open is closed, and from there back to SQL.

pub mod admit;
pub mod bounds;
pub mod compare;
mod computed;
mod expr;
mod float_sum;
mod lower;
mod names;
mod partials;
mod plan;
mod print;
mod render;
pub mod simplify;

pub use computed::{Computed, signature};
pub use expr::{Column, Expr};
pub use float_sum::{FloatSum, Product};
pub use lower::{Style, common_copies, lower};
pub use names::unique_names;
pub use plan::*;
pub use render::{Render, Tables, order_by, select_from, subquery};
