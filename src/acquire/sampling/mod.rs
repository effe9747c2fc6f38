//! Correlated sampling (section 3): a [`draw`] makes a table's [`sample`], the [`design`] says
//! which of its rows take part in a join, and [`join`] counts and draws from that join.

pub mod design;
pub mod draw;
pub mod join;
pub mod sample;
