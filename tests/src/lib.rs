//! Tests of the whole stack.

pub mod history;
pub mod ledger;
