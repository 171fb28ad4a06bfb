//! What a guest carries in its RAM, and shows when it resumes.

use pagepress_protocol::MAX_QUEUES;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, TryFromBytes};

use crate::sys::secret::random;

pub const WORDS: usize = 4;
/// Set in each word of a mark, and in no length of a request.
pub const STAMP_BIT: u32 = 1 << 31;

/// A ring always has room for the tag, and mostly for the words.
#[derive(Clone, Copy, Debug, Eq, FromBytes, Immutable, IntoBytes, PartialEq)]
#[repr(C)]
pub struct Mark {
    /// Even, and not zero.
    pub tag: U16,
    pub words: [U32; WORDS],
}

impl Mark {
    pub fn random() -> Self {
        loop {
            let bytes: [u8; size_of::<Self>()] =
                random().expect("the kernel gave random bytes when the store was opened");
            let mut mark: Self = zerocopy::transmute!(bytes);
            mark.tag &= !1;
            mark.words.iter_mut().for_each(|word| *word |= STAMP_BIT);
            if mark.tag != 0 {
                return mark;
            }
        }
    }
}

/// How far one ring had got. All zeroes if that is not known.
#[derive(Clone, Copy, Debug, Eq, FromBytes, Immutable, IntoBytes, PartialEq)]
#[repr(C)]
pub struct Place {
    position: U16,
    /// How many of the mark's words the ring held.
    words: u8,
    is_known: u8,
}

pub type Places = [Place; MAX_QUEUES];

impl Place {
    pub fn new(position: u16, words: usize) -> Self {
        Self {
            position: position.into(),
            words: words.min(WORDS) as u8,
            is_known: 1,
        }
    }

    fn known(self) -> Option<Self> {
        (self.is_known != 0).then_some(self)
    }

    /// A place is noted before the guest is told, so the guest may be one behind.
    fn agrees_with(self, shown: Self) -> bool {
        (self.known().zip(shown.known())).is_none_or(|(ours, theirs)| {
            ours.position.get().wrapping_sub(theirs.position.get()) <= 1
        })
    }
}

/// What the rings of a resumed guest hold.
#[derive(Clone, Copy, Debug, Eq, Immutable, IntoBytes, PartialEq, TryFromBytes)]
#[repr(C)]
pub struct Proof {
    /// With zeroes for the words that are missing.
    pub mark: Mark,
    /// The ring that the mark is from.
    pub queue: u8,
    /// The guest has had a try already. A mark with few words could be guessed in many.
    pub needs_all_words: bool,
    pub places: Places,
}

impl Proof {
    pub fn new(mark: Mark, queue: usize) -> Self {
        Self {
            mark,
            queue: queue as u8,
            needs_all_words: false,
            places: Places::new_zeroed(),
        }
    }

    pub(super) fn fits(&self, mark: &Mark, places: &Places) -> bool {
        let place = places
            .get(usize::from(self.queue))
            .and_then(|place| place.known());
        let needed =
            (place.filter(|_| !self.needs_all_words)).map_or(WORDS, |place| place.words.into());
        let words = mark.words.iter().zip(self.mark.words);
        mark.tag == self.mark.tag
            && words.filter(|(ours, shown)| *ours == shown).count() >= needed
            && (places.iter().zip(self.places)).all(|(ours, shown)| ours.agrees_with(shown))
    }
}
