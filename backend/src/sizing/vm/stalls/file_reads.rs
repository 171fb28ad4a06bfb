//! What it costs a guest to read files again. Its own stall times leave out most of that.

use crate::sizing::forecast::REREAD_WORK;
use crate::sizing::mean::Rate;
use crate::sizing::observation::GuestSample;
use crate::sizing::units::Seconds;

/// The guest and QEMU report at different moments, so their counts are compared over this long.
const WINDOW: Seconds = Seconds(5.0);

/// Each is a mean for a second.
#[derive(Default)]
pub struct FileReads {
    refaults: Rate,
    /// All reads of the guest's disks, and the time that QEMU took for them.
    reads: Rate,
    waited: Rate,
}

impl FileReads {
    /// The pages that the guest has read again, and the time for that. If it does not tell,
    /// every read of its disks counts.
    pub fn observe(
        &mut self,
        elapsed: Seconds,
        was: &GuestSample,
        guest: &GuestSample,
    ) -> (f64, Seconds) {
        let (reads, waited) =
            (was.balloon.zip(guest.balloon)).map_or_else(Default::default, |(was, is)| {
                let reads = is.disk_reads.count.saturating_sub(was.disk_reads.count);
                (
                    reads as f64,
                    (is.disk_reads.time - was.disk_reads.time).max(Seconds(0.0)),
                )
            });
        let Some((earlier, later)) = was.file_refaults.zip(guest.file_refaults) else {
            return (reads, waited.max(REREAD_WORK * reads));
        };
        let pages = later.saturating_sub(earlier) as f64;
        self.refaults.follow(pages, elapsed, WINDOW);
        self.reads.follow(reads, elapsed, WINDOW);
        self.waited.follow(waited.0, elapsed, WINDOW);
        // With readahead, many pages share a read. And other reads are not for want of RAM.
        let wait = self.waited.0 / self.reads.0.max(self.refaults.0).max(f64::MIN_POSITIVE);
        (pages, (REREAD_WORK + Seconds(wait)) * pages)
    }
}
