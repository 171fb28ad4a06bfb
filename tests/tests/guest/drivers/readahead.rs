//! Readahead, which the module sends as one request.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use pagepress_protocol::PAGE_SIZE;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::guest::{Driver, Kernel};

use crate::support::guest_on;

const PAGES: usize = 64;
/// Linux reads ahead in aligned runs of eight slots, and this is not the first of its run.
const DAMAGED: usize = 44;

#[test]
fn a_damaged_page_does_not_fail_those_that_are_read_ahead_with_it() -> Result<()> {
    // Random pages are stored as they are, and so can be found in the pool.
    let mut data = vec![0; PAGES * PAGE_SIZE];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let daemon = Daemon::spawn(&["--recompress-after", "never"])?;
    let mut guest = guest_on(&daemon)
        .kernel(&Kernel::newest()?)
        .with_module()
        .file("/data", data.clone())
        .boot()?;
    guest.up(Driver::Module)?;
    let cgroup = guest.cgroup()?;
    guest.run(&format!(
        "mkdir /shm; mount -t tmpfs none /shm
         sh -c 'echo 0 >{cgroup}/cgroup.procs; exec cp /data /shm/data'
         until [ $(cat {cgroup}/memory.swap.current) -ge {} ] && grep -q '^file 0$' {cgroup}/memory.stat; do
             echo 1M >{cgroup}/memory.reclaim || true
         done",
        data.len()
    ))?;

    let path = daemon.state_dir.join("zones");
    let mark = &data[DAMAGED * PAGE_SIZE + 100..][..32];
    let at = (fs::read(&path)?.windows(mark.len()))
        .position(|bytes| bytes == mark)
        .context("the page is not in the pool")?;
    let zones = File::options().write(true).open(path)?;
    zones.write_all_at(&[!mark[0]], at as u64)?;

    let unreadable = guest.run(&format!(
        "page() {{ dd if=$1 bs=4k skip=$2 count=1 2>/dev/null; }}
         for number in $(seq 0 {}); do
             page /shm/data $number >/tmp/found || {{ echo $number; continue; }}
             page /data $number | cmp - /tmp/found
         done",
        PAGES - 1
    ))?;
    assert_eq!(unreadable, DAMAGED.to_string());
    // Once among its neighbours, and once alone.
    let refused = daemon.metrics()?.get("pagepress_refused_requests_total");
    assert!(refused >= 2.0, "{refused}");
    Ok(())
}
