//! Markdown output.

use std::fmt;
use std::fs;
use std::thread::available_parallelism;

use anyhow::{Context, Result};

use super::stats::quantile;

pub const MIB: f64 = (1 << 20) as f64;

/// The processor, RAM and kernel, in one line.
pub fn hardware() -> Result<String> {
    let (cpu, memory) = (
        fs::read_to_string("/proc/cpuinfo")?,
        fs::read_to_string("/proc/meminfo")?,
    );
    let total = field(&memory, "MemTotal").context("no MemTotal")?;
    let kib: f64 = total.trim_end_matches(" kB").parse()?;
    let is_virtual = field(&cpu, "flags").is_some_and(|flags| flags.contains("hypervisor"));
    Ok(format!(
        "{}, {} {}, {:.0} GiB of RAM, Linux {}",
        field(&cpu, "model name").unwrap_or(std::env::consts::ARCH),
        available_parallelism()?,
        if is_virtual { "vCPUs" } else { "CPUs" },
        kib / MIB,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
    ))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    Some(fields.find(|(key, _)| key.trim() == name)?.1.trim())
}

pub fn section(title: &str, method: &str) {
    println!("\n## {title}\n\n{method}");
}

pub fn row(name: &str, figures: &[f64], decimals: usize) -> Vec<String> {
    let figures = figures.iter().map(|figure| format!("{figure:.decimals$}"));
    std::iter::once(name.to_owned()).chain(figures).collect()
}

/// The median, and the quartiles in brackets.
pub fn spread(values: &[f64]) -> String {
    let [middle, low, high] = [0.5, 0.25, 0.75].map(|share| quantile(values, share));
    format!("{middle:.2} ({low:.2} to {high:.2})")
}

/// The first column is set left and the others right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    println!("\n| {} |", header.join(" | "));
    println!("|---|{}", "--:|".repeat(header.len() - 1));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    Under(f64),
    AtMost(f64),
    AtLeast(f64),
}

impl Bound {
    fn admits(self, figure: f64) -> bool {
        match self {
            Self::Under(limit) => figure < limit,
            Self::AtMost(limit) => figure <= limit,
            Self::AtLeast(limit) => figure >= limit,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Under(limit) => write!(f, "< {limit}"),
            Self::AtMost(limit) => write!(f, "≤ {limit}"),
            Self::AtLeast(limit) => write!(f, "≥ {limit}"),
        }
    }
}

/// Prints what was measured, with its unit; the figure; and whether it is within its bound.
pub fn targets(targets: impl IntoIterator<Item = (impl Into<String>, f64, Bound)>) {
    let rows = targets.into_iter().map(|(what, figure, bound)| {
        let result = if bound.admits(figure) {
            "met"
        } else {
            "**missed**"
        };
        vec![
            what.into(),
            format!("{figure:.2}"),
            bound.to_string(),
            result.to_owned(),
        ]
    });
    table(&["Measure", "Figure", "Target", "Result"], rows);
}
