//! Sizing a VM's cache of disk blocks. Its `model` says what each size would save, and a `loan`
//! weighs it against the guest's own RAM. It gets only what no pool needs.

mod loan;
mod model;

pub use self::loan::{Lender, Loan};
pub use self::model::CacheModel;
