//! Who may sell and ask for what, and what they pay.

pub mod datasets;
pub mod order;
