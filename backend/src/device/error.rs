//! The reasons to answer a request with an error.

use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_UNSUPP};

use crate::store;

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("its descriptor chain loops, breaks off, is out of order or has no status byte")]
    BadChain,
    #[error("a buffer lies outside the shared guest memory (all guest RAM needs share=on)")]
    BadAddress,
    #[error("its buffers have the wrong length or direction")]
    BadLength,
    #[error("it has too many descriptors, ranges or bytes")]
    TooLarge,
    #[error("it reaches past the end of the device")]
    OutOfRange,
    #[error("its type or flags are unknown")]
    Unsupported,
    #[error("the ring is corrupt, and is not served until the guest resets it")]
    BadRing,
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Refusal {
    /// The `reason` labels, in the order of [`Self::index`].
    pub const REASONS: [&str; 14] = [
        "bad_chain",
        "bad_address",
        "bad_length",
        "too_large",
        "out_of_range",
        "unsupported",
        "bad_ring",
        "damaged",
        "store_lost",
        "spill_failed",
        "spill_stalled",
        "spill_full",
        "pool_full",
        "state_full",
    ];

    pub fn index(self) -> usize {
        use store::Error;
        match self {
            Self::BadChain => 0,
            Self::BadAddress => 1,
            Self::BadLength => 2,
            Self::TooLarge => 3,
            Self::OutOfRange => 4,
            Self::Unsupported => 5,
            Self::BadRing => 6,
            Self::Store(Error::Damaged) => 7,
            Self::Store(Error::Lost) => 8,
            Self::Store(Error::SpillFailed | Error::Spilled) => 9,
            Self::Store(Error::SpillStalled) => 10,
            Self::Store(Error::SpillFull) => 11,
            Self::Store(Error::PoolFull | Error::NoRoom) => 12,
            Self::Store(Error::StateFull) => 13,
        }
    }

    pub fn status(self) -> u8 {
        (if self == Self::Unsupported {
            VIRTIO_BLK_S_UNSUPP
        } else {
            VIRTIO_BLK_S_IOERR
        }) as u8
    }
}
