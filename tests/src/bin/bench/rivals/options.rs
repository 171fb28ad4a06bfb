//! The flags that narrow this section down, for tuning.

use std::path::PathBuf;

use clap::ValueEnum;

use super::machine::Swap;
use super::programs::{Overflow, Program};

#[derive(clap::Args)]
#[command(next_help_heading = "The rivals section")]
pub struct Options {
    /// Run only these programs
    #[arg(long, value_delimiter = ',')]
    pub program: Vec<Program>,
    /// Run them only at these sizes
    #[arg(long, value_delimiter = ',')]
    pub overflow: Vec<Overflow>,
    /// Compare only these kinds of swap
    #[arg(long, value_delimiter = ',')]
    pub swap: Vec<Swap>,
    /// Keep each run in this file, and leave out those that it has already
    #[arg(long, value_name = "FILE")]
    pub results: Option<PathBuf>,
    /// Shell commands for the guest to run first, such as a sysctl
    #[arg(long, value_name = "SCRIPT", default_value = "true")]
    pub guest_setup: String,
    /// Print the daemon's sizes and counts each second
    #[arg(long)]
    pub timeline: bool,
}

impl Options {
    pub fn is_narrowed(&self) -> bool {
        !(self.program.is_empty() && self.overflow.is_empty() && self.swap.is_empty())
    }
}

/// Those that the user has named, or else all.
pub fn chosen<T: ValueEnum>(named: &[T]) -> &[T] {
    match named {
        [] => T::value_variants(),
        _ => named,
    }
}
