//! `pagepress estimate`.

mod measure;
mod source;

use std::io::{IsTerminal, Write};

use self::measure::{Cost, Method};
use self::source::Source;
use super::args::EstimateArgs;
use crate::codec::{Cascade, CodecId, PAGE_SIZE, Page, fill_word};
use crate::control::Failure;

const MIB: f64 = (1 << 20) as f64;

/// A method's result, scaled from the sample to all the memory.
struct Row {
    name: String,
    ram: f64,
    cost: Cost,
}

pub fn run(args: &EstimateArgs) -> Result<(), Failure> {
    let source = match (&args.file, args.pid, args.qemu) {
        (Some(path), ..) => Source::file(path)?,
        (_, Some(pid), _) => Source::process(pid)?,
        (.., qemu) => Source::guest(qemu.ok_or("name a file, --pid or --qemu")?)?,
    };
    progress("reading", 0, 1);
    let mut pages: Vec<Page> = source.sample((args.sample.0 / PAGE_SIZE as u64) as usize)?;
    let sampled = pages.len();
    pages.retain(|page| fill_word(page).is_none());
    let (total, filled) = (source.pages(), sampled - pages.len());
    let (bytes, scale) = (
        (total * PAGE_SIZE as u64) as f64,
        total as f64 / sampled as f64,
    );

    let codecs = CodecId::ALL[1..].iter().map(|&codec| Cascade::of(codec));
    let methods = codecs
        .chain([Cascade::WK64_THEN_LZ4])
        .map(Method::Fast)
        .chain([Method::Packed, Method::Deep]);
    let rows: Vec<Row> = methods
        .map(|method| {
            let name = method.to_string();
            let cost = method.measure(&pages, &|done| progress(&name, done, pages.len()));
            // A same-filled page costs its table entry.
            Row {
                name,
                ram: (cost.bytes + 8 * filled) as f64 * scale + cost.fixed_bytes as f64,
                cost,
            }
        })
        .collect();
    if std::io::stderr().is_terminal() {
        eprint!("\r\x1b[K");
    }

    let mut out = std::io::stdout().lock();
    if args.json {
        let rows = rows.iter().map(|Row { name, ram, cost }| {
            serde_json::json!({
                "codec": name, "ratio": bytes / ram, "ram_bytes": *ram as u64, "saved_bytes": (bytes - ram) as i64,
                "compress_us": cost.compress_micros, "fault_us": cost.fault_micros,
            })
        });
        let codecs: Vec<_> = rows.collect();
        let json = serde_json::json!({ "pages": total, "sampled_pages": sampled, "same_filled_pages": (filled as f64 * scale) as u64, "codecs": codecs });
        return Ok(writeln!(out, "{json}")?);
    }
    let [sampled_mib, filled_share] = [
        (sampled * PAGE_SIZE) as f64 / MIB,
        100.0 * filled as f64 / sampled as f64,
    ];
    writeln!(
        out,
        "{:.1} MiB of pages, judged by {sampled_mib:.1} MiB of them; {filled_share:.0}% are same-filled\n",
        bytes / MIB
    )?;
    writeln!(
        out,
        "codec        ratio   RAM, MiB  saved, MiB  compress, µs  decode, µs"
    )?;
    for Row { name, ram, cost } in rows {
        let (ratio, saved) = (bytes / ram, (bytes - ram) / MIB);
        writeln!(
            out,
            "{name:<10}{ratio:>8.2}{:>11.1}{saved:>12.1}{:>14.1}{:>12.1}",
            ram / MIB,
            cost.compress_micros,
            cost.fault_micros
        )?;
    }
    Ok(writeln!(
        out,
        "\nBy default pages come in with {}, are packed once they are old, and deeply once they are cold.",
        Cascade::default()
    )?)
}

/// One line that is rewritten on a terminal; elsewhere, a line for each step.
fn progress(step: &str, done: usize, of: usize) {
    if std::io::stderr().is_terminal() {
        eprint!("\r\x1b[K{step}: {}%", 100 * done / of.max(1));
    } else if done == 0 {
        eprintln!("{step}...");
    }
}
