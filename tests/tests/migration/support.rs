use anyhow::Result;
use pagepress_tests::client::raw::Memory;
use pagepress_tests::client::stand_in::StandIn;
use pagepress_tests::daemon::Daemon;
use pagepress_tests::verify::scripted::Scripted;
use pagepress_tests::verify::steps::wait_for;

/// With this pool, most of [`SLOTS`] pages are spilled.
pub const SMALL: [&str; 2] = ["--pool-max", "1M"];
pub const SLOTS: u32 = 1024;

pub fn boot(daemon: &Daemon) -> Result<(Scripted, StandIn)> {
    let (mut guest, front_end) = Scripted::boot_full(&daemon.socket, SLOTS, 1)?;
    guest.work(4).map(|()| (guest, front_end))
}

/// A front end that waits for a guest.
pub fn expect(daemon: &Daemon) -> Result<StandIn> {
    let mut front_end = StandIn::spawn()?;
    front_end.connect(&daemon.socket, &Memory::new()?)?;
    Ok(front_end)
}

/// Pauses the guest with requests under way, and ends its front end.
pub fn save((mut guest, mut front_end): (Scripted, StandIn)) -> Result<Scripted> {
    guest.begin_work()?;
    guest.pause(&mut front_end)?;
    guest.save()
}

pub fn wait_until_sealed(daemon: &Daemon, images: u32) -> Result<()> {
    wait_for(daemon, "the pages to be sealed", |now| {
        now.get("pagepress_sealed_images") == f64::from(images)
            && now.get("pagepress_stored_pages") == 0.0
    })
}

pub fn wait_for_state(daemon: &Daemon, state: &str) -> Result<()> {
    wait_for(daemon, state, |now| {
        now.labelled("pagepress_migration_state", "state", state) == 1.0
    })
}

/// What it writes after it has resumed can be read.
pub fn assert_loses_all(guest: &mut Scripted, daemon: &Daemon) -> Result<()> {
    assert!(guest.lost_share()? > 0.75);
    assert!(
        daemon.log().contains("the store was lost"),
        "{}",
        daemon.log()
    );
    Ok(())
}

/// Whether `bytes` has a piece of the text or of the noise of any of the guest's pages.
pub fn has_plaintext(bytes: &[u8], guest: &Scripted) -> bool {
    let pages: Vec<_> = guest.pages().collect();
    let pieces = pages.iter().flat_map(|page| page.chunks(16));
    let pieces: std::collections::HashSet<_> =
        pieces.filter(|piece| piece[..8] != piece[8..]).collect();
    bytes.windows(16).any(|window| pieces.contains(window))
}
