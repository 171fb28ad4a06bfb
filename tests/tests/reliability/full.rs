//! Storage that is full, stuck or failing refuses writes, keeps pages, and recovers.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use pagepress_tests::client::Queue;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::daemon::faulty_disk::{Call, FaultyDisk};
use pagepress_tests::host::wait;
use pagepress_tests::verify::steps::{
    MIB, PAGE, connect, halving, metric, page, refused, verify, with_client,
};
use rustix::io::Errno;

/// A small tmpfs that only the daemon sees, in a user namespace so as to need no root.
struct SmallFilesystem {
    holder: Child,
    filler: PathBuf,
}

impl SmallFilesystem {
    fn mount(daemon: &mut Daemon, at: &Path, size: &str) -> Result<Self> {
        fs::create_dir(at)?;
        let script = format!(
            "mount -t tmpfs -o size={size},mode=700 small \"$0\" && echo mounted && exec cat"
        );
        let mut unshare = Command::new("unshare");
        unshare
            .args(["--map-root-user", "--mount", "sh", "-c", &script])
            .arg(at);
        let mut holder = unshare
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let said = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        ensure!(said.is_some(), "cannot mount a tmpfs in a user namespace");
        let pid = holder.id().to_string();
        daemon.wrapper = [
            "nsenter",
            "--user",
            "--mount",
            "--preserve-credentials",
            "--target",
            &pid,
        ]
        .map(String::from)
        .into();
        Ok(Self {
            filler: format!("/proc/{pid}/root{}/filler", at.display()).into(),
            holder,
        })
    }

    fn fill(&self) -> Result<()> {
        let mut filler = File::options()
            .create(true)
            .append(true)
            .open(&self.filler)?;
        while filler.write_all(&[1; 4096]).is_ok() {}
        Ok(())
    }

    fn empty(&self) -> Result<()> {
        Ok(fs::remove_file(&self.filler)?)
    }
}

impl Drop for SmallFilesystem {
    fn drop(&mut self) {
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}

/// Writes `data` from slot `from` until a page is refused; returns that slot.
fn write_until_refused(queue: &mut Queue, data: &[u8], from: u64) -> u64 {
    let slots = from..data.len() as u64 / PAGE;
    slots
        .into_iter()
        .find(|&slot| queue.write(slot * PAGE, page(data, slot)).is_err())
        .expect("a write is refused")
}

/// Fills the device, which must refuse for `reason` and lose nothing; after `mend`, writes must work again.
fn refuses_and_recovers(
    daemon: &Daemon,
    queue: &mut Queue,
    reason: &str,
    mend: impl FnOnce(&mut Queue) -> Result<()>,
) -> Result<u64> {
    let data = halving(1, 24 * MIB);
    let kept = write_until_refused(queue, &data, 0);
    assert_eq!(refused(daemon, reason)?, 1, "{}", daemon.log());
    assert_eq!(metric(daemon, "pagepress_stored_pages")?, kept);
    verify(queue, 0, &data[..(kept * PAGE) as usize])?;
    // An overwrite that is refused leaves the old page.
    if kept > 0 && queue.write(0, page(&data, kept)).is_err() {
        verify(queue, 0, page(&data, 0))?;
    }

    mend(queue)?;
    let more = halving(2, MIB / 2);
    wait::until("writes to work again", 30, || {
        queue.write(32 * MIB, &more).is_ok()
    })?;
    verify(queue, 32 * MIB, &more)?;
    for slot in (1..kept).step_by(2) {
        verify(queue, slot * PAGE, page(&data, slot))?;
    }
    Ok(kept)
}

/// Frees every other page, so that no zone or segment empties by itself. The room
/// is there for the very next write.
fn free_half(queue: &mut Queue) -> Result<()> {
    (0..24 * MIB / PAGE)
        .step_by(2)
        .try_for_each(|slot| queue.discard(slot * PAGE, PAGE))?;
    queue.write(32 * MIB, &halving(3, MIB / 2))
}

#[test]
fn a_full_pool_with_no_spill_refuses_writes_until_pages_are_freed() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--no-spill", "--pool-max", "4M"])?;
    let kept = refuses_and_recovers(&daemon, &mut queue, "pool_full", free_half)?;
    assert!(kept * PAGE > 6 * MIB, "only {kept} pages fitted");
    assert_eq!(fs::read_dir(daemon.disk.path())?.count(), 0);
    Ok(())
}

#[test]
fn the_spill_stays_under_its_cap_and_is_cleaned_to_make_room() -> Result<()> {
    let (daemon, mut queue) = with_client(&["--spill-max", "6M", "--pool-max", "1M"])?;
    let kept = refuses_and_recovers(&daemon, &mut queue, "spill_full", free_half)?;
    assert!(kept * PAGE > 9 * MIB, "only {kept} pages fitted");
    assert!(fs::metadata(&daemon.spill)?.len() <= 6 * MIB + 4 * PAGE);
    Ok(())
}

fn on_small_disk() -> Result<(Daemon, SmallFilesystem)> {
    let mut daemon = Daemon::new(&["--pool-max", "1M"])?;
    let at = daemon.disk.path().join("small");
    let disk = SmallFilesystem::mount(&mut daemon, &at, "8M")?;
    daemon.spill = at.join("spill");
    daemon.start()?;
    Ok((daemon, disk))
}

#[test]
fn a_full_spill_filesystem_refuses_writes_until_it_has_room() -> Result<()> {
    let (daemon, disk) = on_small_disk()?;
    fs::write(&disk.filler, vec![1; 4 * MIB as usize])?;
    refuses_and_recovers(&daemon, &mut connect(&daemon)?, "spill_full", |_| {
        disk.empty()
    })
    .map(drop)
}

#[test]
fn a_spill_on_a_full_filesystem_is_cleaned_to_make_room() -> Result<()> {
    let (daemon, _disk) = on_small_disk()?;
    refuses_and_recovers(&daemon, &mut connect(&daemon)?, "spill_full", free_half).map(drop)
}

fn on_small_tmpfs(args: &[&str]) -> Result<(Daemon, SmallFilesystem)> {
    let mut daemon = Daemon::new(args)?;
    let at = daemon.ram.path().join("small");
    let tmpfs = SmallFilesystem::mount(&mut daemon, &at, "8M")?;
    daemon.state_dir = at.join("state");
    daemon.start()?;
    Ok((daemon, tmpfs))
}

#[test]
fn a_full_tmpfs_with_no_spill_refuses_writes_until_it_has_room() -> Result<()> {
    let (daemon, tmpfs) = on_small_tmpfs(&["--no-spill"])?;
    fs::write(&tmpfs.filler, vec![1; 4 * MIB as usize])?;
    refuses_and_recovers(&daemon, &mut connect(&daemon)?, "state_full", |_| {
        tmpfs.empty()
    })
    .map(drop)
}

#[test]
fn a_tmpfs_with_no_room_at_all_refuses_writes_until_it_has_some() -> Result<()> {
    let (daemon, tmpfs) = on_small_tmpfs(&[])?;
    tmpfs.fill()?;
    let mut queue = connect(&daemon)?;
    assert!(queue.write(0, &[0; PAGE as usize]).is_err());
    assert_eq!(refused(&daemon, "state_full")?, 1);
    tmpfs.empty()?;
    wait::until("writes to work again", 30, || {
        queue.write(0, &halving(1, MIB)).is_ok()
    })
}

#[test]
fn a_tmpfs_smaller_than_the_pool_spills_and_can_be_restarted_on_when_full() -> Result<()> {
    let (mut daemon, tmpfs) = on_small_tmpfs(&[])?;
    let data = halving(1, 32 * MIB);
    connect(&daemon)?.write(0, &data)?;
    daemon.kill();
    tmpfs.fill()?;
    daemon.start()?;
    let mut queue = connect(&daemon)?;
    queue.write(64 * MIB, &data)?;
    verify(&mut queue, 0, &data)?;
    verify(&mut queue, 64 * MIB, &data)
}

fn on_faulty_disk(break_it: impl FnOnce(&FaultyDisk), reason: &str) -> Result<()> {
    let mut daemon = Daemon::new(&["--pool-max", "2M"])?;
    let disk = FaultyDisk::install(&mut daemon)?;
    daemon.start()?;
    break_it(&disk);
    let heal = |_: &mut Queue| {
        disk.heal(Call::Write);
        Ok(())
    };
    refuses_and_recovers(&daemon, &mut connect(&daemon)?, reason, heal).map(drop)
}

#[test]
fn a_disk_that_gives_errors_refuses_writes_until_it_is_well() -> Result<()> {
    on_faulty_disk(|disk| disk.fail(Call::Write, Errno::IO), "spill_failed")
}

#[test]
fn a_disk_that_hangs_refuses_writes_until_it_answers() -> Result<()> {
    on_faulty_disk(|disk| disk.hold(Call::Write, 1), "spill_stalled")
}

#[test]
fn a_disk_that_hangs_does_not_hold_up_a_stop() -> Result<()> {
    let mut daemon = Daemon::new(&["--pool-max", "2M"])?;
    let disk = FaultyDisk::install(&mut daemon)?;
    daemon.start()?;
    disk.hold(Call::Write, 1);
    let data = halving(1, 8 * MIB);
    let kept = write_until_refused(&mut connect(&daemon)?, &data, 0);
    assert!(daemon.stop()?.success());
    disk.heal(Call::Write);
    daemon.start()?;
    verify(&mut connect(&daemon)?, 0, &data[..(kept * PAGE) as usize])
}
