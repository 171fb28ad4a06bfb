//! `pagepress check`.

use std::io::Write;

use super::args::CheckArgs;
use crate::control::Failure;
use crate::store::{self, Tier};

/// How many bad slots are named in the text; the JSON has them all.
const LISTED: usize = 20;

pub fn run(args: &CheckArgs) -> Result<(), Failure> {
    let findings = store::check(&args.state_dir, args.spill.clone())?;
    let [filled, pool, spill] =
        [Tier::Filled, Tier::Pool, Tier::Spill].map(|tier| findings.usage.pages(tier));
    let mut out = std::io::stdout().lock();
    if args.json {
        let bad: Vec<u32> = findings.bad.iter().map(|(slot, _)| slot.0).collect();
        let pages = serde_json::json!({ "filled": filled, "pool": pool, "spill": spill });
        writeln!(
            out,
            "{}",
            serde_json::json!({ "pages": pages, "bad_slots": bad, "lost": findings.lost })
        )?;
    } else {
        writeln!(
            out,
            "{filled} same-filled pages, {pool} in the pool, {spill} in the spill"
        )?;
        for (slot, error) in findings.bad.iter().take(LISTED) {
            writeln!(out, "slot {}: {error}", slot.0)?;
        }
        if findings.lost {
            writeln!(
                out,
                "the guest's earlier store was lost, so empty slots give I/O errors"
            )?;
        }
        if findings.bad.is_empty() {
            writeln!(out, "every stored page is sound")?;
        }
    }
    match findings.bad.len() {
        0 => Ok(()),
        count => Err(format!("{count} pages cannot be read").into()),
    }
}
