//! What the seller keeps of a buyer under tuple pricing.

use serde::{Deserialize, Serialize};

use crate::models::rows::Holdings;

/// A dataset uses one of the two fields.
#[derive(Default, Serialize, Deserialize)]
pub struct TupleHistory {
    pub holdings: Holdings,
    /// The latest purchase that has had its refund. The paper keeps the one after it, as τ_exp.
    pub refunded: i64,
}
