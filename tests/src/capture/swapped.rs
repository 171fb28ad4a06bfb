//! Pages that a real guest swapped out: a Perl server with four forked workers.

use anyhow::Result;
use pagepress::codec::fill_word;
use pagepress_protocol::PAGE_SIZE;

use super::inputs;
use crate::daemon::Daemon;
use crate::guest::{Driver, Guest};
use crate::verify::steps::connect;

const SWAP_MIB: usize = 256;

/// In slot order, with none same-filled. A page that the workers still share is there once.
pub fn capture() -> Result<Vec<u8>> {
    let daemon = Daemon::spawn(&["--size", &format!("{SWAP_MIB}M"), "--retain"])?;
    let mut guest = Guest::builder()
        .socket(&daemon.socket)
        .ram_mib(512)
        .vcpus(2)
        .with_module()
        .program("perl")
        .file("/workers.pl", include_str!("workloads/workers.pl"))
        .file("/access.log", inputs::access_log(9, 40_000))
        .boot()?;
    guest.up(Driver::Module)?;
    let cgroup = guest.cgroup()?;
    guest.run(&format!(
        "(echo 0 >{cgroup}/cgroup.procs; exec env -i /bin/perl /workers.pl) &
         until [ $(ls /tmp/ready* 2>/dev/null | wc -l) = 4 ]; do kill -0 $!; sleep 1; done
         echo 1G >{cgroup}/memory.reclaim || true"
    ))?;
    drop(guest);
    // The first page is the swap header.
    let device = connect(&daemon)?.read(PAGE_SIZE as u64, (SWAP_MIB << 20) - PAGE_SIZE)?;
    let pages = device
        .as_chunks()
        .0
        .iter()
        .filter(|page| fill_word(page).is_none());
    Ok(pages.flatten().copied().collect())
}
