//! Damage gives I/O errors for the pages that it hits, and nothing else.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use pagepress_tests::client::Queue;
use pagepress_tests::client::pages;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::host::built;
use pagepress_tests::host::command::isolated;
use pagepress_tests::verify::steps::{
    PAGE, assert_refuses, assert_same, connect, halving, page, refused, tier, verify, with_client,
};

const SLOTS: u64 = 2048;

/// A daemon with pages in every tier, and stale copies of them.
struct Victim {
    daemon: Daemon,
    queue: Queue,
    data: Vec<u8>,
}

impl Victim {
    fn new() -> Result<Self> {
        // Unpacked, each record is one page, so a flipped byte can cost no more.
        let (daemon, mut queue) = with_client(&[
            "--size",
            "32M",
            "--pool-max",
            "2M",
            "--recompress-after",
            "never",
        ])?;
        queue.write(0, &pages::mixed(1, SLOTS as usize))?;
        let data = pages::mixed(2, SLOTS as usize);
        queue.write(0, &data)?;
        assert!(tier(&daemon, "pagepress_tier_pages", "spill")? > 500);
        Ok(Self {
            daemon,
            queue,
            data,
        })
    }

    fn file(&self, name: &str) -> PathBuf {
        if name == "spill" {
            self.daemon.spill.clone()
        } else {
            self.daemon.state_dir.join(name)
        }
    }

    fn restart(&mut self) -> Result<()> {
        self.daemon.start()?;
        self.queue = connect(&self.daemon)?;
        Ok(())
    }

    /// The slots that give errors. Every other must be right.
    fn bad_slots(&mut self) -> Vec<u64> {
        let is_bad = |&slot: &u64| match self.queue.read(slot * PAGE, PAGE as usize) {
            Ok(found) => {
                assert_same(&found, page(&self.data, slot));
                false
            }
            Err(_) => true,
        };
        (0..SLOTS).filter(is_bad).collect()
    }

    /// Checks that the damage is reported, does not spread as pages move, and heals on a write.
    fn check_contained(&mut self, most: usize) -> Result<Vec<u64>> {
        let bad = self.bad_slots();
        assert!(
            (1..=most).contains(&bad.len()),
            "{} pages are bad",
            bad.len()
        );
        assert_eq!(refused(&self.daemon, "damaged")?, bad.len() as u64);
        let log = self.daemon.log();
        assert!(
            log.contains(&format!(
                "slot {} on queue 0: the stored page is damaged",
                bad[0]
            )),
            "{log}"
        );

        self.queue.write(SLOTS * PAGE, &halving(3, SLOTS * PAGE))?;
        assert_eq!(self.bad_slots(), bad);
        for &slot in &bad {
            self.queue.write(slot * PAGE, page(&self.data, slot))?;
        }
        verify(&mut self.queue, 0, &self.data)?;
        Ok(bad)
    }

    /// The exit code of `pagepress check`, and the slots that it names.
    fn check(&self) -> Result<(Option<i32>, Vec<u64>)> {
        let output = isolated(built::daemon()?)?
            .args(["check", "--json", "--state-dir"])
            .arg(&self.daemon.state_dir)
            .output()?;
        let json: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        Ok((
            output.status.code(),
            serde_json::from_value(json["bad_slots"].clone())?,
        ))
    }
}

/// Flips `count` bytes that are not zero, in separate words, past the file's first `skipped`.
fn flip(path: &Path, skipped: usize, count: usize) -> Result<()> {
    let bytes = fs::read(path)?;
    let words = (skipped..bytes.len() - 7)
        .step_by(8)
        .filter(|&at| bytes[at..at + 8] != [0; 8]);
    let file = File::options().write(true).open(path)?;
    let mut rng = fastrand::Rng::with_seed(7);
    for word in rng.choose_multiple(words, count) {
        let at = word + rng.usize(..8);
        file.write_all_at(&[bytes[at] ^ rng.u8(1..)], at as u64)?;
    }
    Ok(())
}

/// Each with the bytes before its entries or records.
const FILES: [(&str, usize); 3] = [("zones", 0), ("table", 12 << 10), ("spill", 16 << 10)];

#[test]
fn bytes_flipped_in_a_stopped_store_are_found_by_check_and_cost_only_their_pages() -> Result<()> {
    for (name, skipped) in FILES {
        let mut victim = Victim::new()?;
        victim.daemon.stop()?;
        assert_eq!(victim.check()?, (Some(0), vec![]));
        flip(&victim.file(name), skipped, 60)?;
        let contents = || FILES.map(|(name, _)| fs::read(victim.file(name)).unwrap());
        let before = contents();
        let found = victim.check()?;
        assert!(contents() == before, "check changed a file");
        victim.restart()?;
        assert_eq!(found, (Some(1), victim.check_contained(60)?), "{name}");
    }
    Ok(())
}

#[test]
fn bytes_flipped_under_a_running_daemon_cost_only_their_pages() -> Result<()> {
    for (name, skipped) in FILES {
        let mut victim = Victim::new()?;
        victim
            .daemon
            .while_frozen(|| flip(&victim.file(name), skipped, 60))?;
        victim.check_contained(60)?;
    }
    Ok(())
}

#[test]
fn a_blanked_part_of_the_table_gives_errors_and_not_zero_pages() -> Result<()> {
    let mut victim = Victim::new()?;
    victim.daemon.stop()?;
    File::options()
        .write(true)
        .open(victim.file("table"))?
        .write_all_at(&[0; 8192], 8 << 10)?;
    victim.restart()?;
    // That was the bitmap and the first chunk.
    assert_eq!(victim.check_contained(512)?, (0..512).collect::<Vec<_>>());
    Ok(())
}

#[test]
fn a_truncated_or_deleted_spill_costs_only_spilled_pages() -> Result<()> {
    for (len, running) in [
        (Some(1 << 20), true),
        (Some(1_000_001), false),
        (Some(0), false),
        (None, false),
    ] {
        let mut victim = Victim::new()?;
        if !running {
            victim.daemon.stop()?;
        }
        match len {
            Some(len) => File::options()
                .write(true)
                .open(victim.file("spill"))?
                .set_len(len)?,
            None => fs::remove_file(victim.file("spill"))?,
        }
        if !running {
            victim.restart()?;
        }
        let spilled = tier(&victim.daemon, "pagepress_tier_pages", "spill")?;
        victim.check_contained(spilled as usize)?;
    }
    Ok(())
}

#[test]
fn an_old_copy_of_the_spill_never_brings_old_pages_back() -> Result<()> {
    let (mut daemon, mut queue) = with_client(&["--size", "32M", "--pool-max", "1M"])?;
    // Records of one size, in one order, land in the same places each time.
    let raw = |seed| pages::of_kind(pages::Kind::Incompressible, seed, SLOTS as usize);
    queue.write(0, &raw(1))?;
    let old = fs::read(&daemon.spill)?;
    queue.discard(0, SLOTS * PAGE)?;
    pagepress_tests::verify::steps::wait_until_empty(&daemon)?;
    queue.write(0, &raw(2))?;
    daemon.stop()?;
    fs::write(&daemon.spill, old)?;
    let mut victim = Victim {
        daemon,
        queue,
        data: raw(2),
    };
    victim.restart()?;
    assert!(victim.bad_slots().len() > 1500);
    Ok(())
}

#[test]
fn state_deleted_under_a_running_daemon_is_still_served() -> Result<()> {
    let mut victim = Victim::new()?;
    fs::remove_dir_all(&victim.daemon.state_dir)?;
    fs::remove_file(&victim.daemon.spill)?;
    victim
        .queue
        .write(SLOTS * PAGE, &halving(3, SLOTS * PAGE))?;
    assert_eq!(victim.bad_slots(), [0; 0]);
    Ok(())
}

#[test]
fn a_state_without_its_table_or_header_is_refused_and_not_served_as_zeroes() -> Result<()> {
    for name in ["table", "header"] {
        let mut victim = Victim::new()?;
        victim.daemon.stop()?;
        fs::remove_file(victim.file(name))?;
        assert_refuses(&victim.daemon, &["damaged", name])?;
    }
    Ok(())
}

#[test]
fn a_start_with_the_wrong_spill_or_none_is_refused() -> Result<()> {
    let mut victim = Victim::new()?;
    victim.daemon.stop()?;
    let right = std::mem::replace(
        &mut victim.daemon.spill,
        victim.daemon.disk.path().join("typo"),
    );
    assert_refuses(&victim.daemon, &[right.to_str().unwrap()])?;
    victim.daemon.args.push("--no-spill".into());
    assert_refuses(&victim.daemon, &[right.to_str().unwrap()])?;
    victim.daemon.args.pop();
    victim.daemon.spill = right;
    victim.restart()?;
    assert_eq!(victim.bad_slots(), [0; 0]);
    Ok(())
}
