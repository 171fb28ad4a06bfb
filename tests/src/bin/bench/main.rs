//! The benchmarks. Each section prints Markdown; progress goes to stderr.

mod cached;
mod rivals;
mod savings;
mod sections;
mod support;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use sections::{
    builds, codecs, crashes, density, driver, fleet, idle, large_guest, levels, memory, migration,
    overtaking, sizing, speed, strain,
};
use support::args::{Args, Section};
use support::report;

/// Measures pagepress on real programs, and on pages captured from them.
#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: Args,
    #[command(flatten)]
    rivals: rivals::Options,
    #[command(flatten)]
    cached: cached::Options,
    #[command(flatten)]
    services: savings::services::Options,
}

fn main() -> Result<()> {
    let Command {
        args,
        rivals,
        cached,
        services,
    } = Command::parse();
    let sections = match args.sections.as_slice() {
        [] => Section::value_variants(),
        chosen => chosen,
    };
    println!("Hardware: {}", report::hardware()?);
    if !args.flags.is_empty() {
        println!("\nExtra flags: `{}`", args.flags.join(" "));
    }
    for section in sections {
        match section {
            Section::Speed => speed::run(&args)?,
            Section::Levels => levels::run(&args)?,
            Section::Density => density::run(&args)?,
            Section::Codecs => codecs::run()?,
            Section::Duplicates => codecs::duplicates()?,
            Section::Busy => strain::busy(&args)?,
            Section::Churn => strain::churn(&args)?,
            Section::Scale => strain::scale(&args)?,
            Section::Memory => memory::run(&args)?,
            Section::Idle => idle::run(&args)?,
            Section::Driver => driver::run(&args)?,
            Section::Overtaking => overtaking::run(&args)?,
            Section::Sizing => sizing::run(&args)?,
            Section::Rivals => {
                rivals::run(&args, &rivals)?;
                if !rivals.is_narrowed() && !sections.contains(&Section::DiskCache) {
                    cached::run(&args, &cached, rivals.timeline)?;
                }
            }
            Section::DiskCache => cached::run(&args, &cached, rivals.timeline)?,
            Section::LargeGuest => large_guest::run(&args, rivals.timeline)?,
            Section::IdleGuest => savings::idle::run(rivals.timeline)?,
            Section::Services => savings::services::run(&args, &services, rivals.timeline)?,
            Section::Crowd => savings::crowd::run()?,
            Section::Fleet => fleet::run(&args)?,
            Section::Migration => migration::run(&args)?,
            Section::Kills => crashes::kills(&args)?,
            Section::Recovery => crashes::recovery(&args)?,
            Section::Safety => builds::safety(&args)?,
        }
    }
    Ok(())
}
