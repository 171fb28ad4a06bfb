//! A slot table entry: where one slot's page is, in 64 bits.
//!
//! ```text
//! bits    63..56  55..54  53..0
//! filled  check   1       their hash (20) | 0 (2) | the four bytes (32)
//! word    check   1       cell (20) | 1 (2) | the word's CRC-32 (32)
//! record  check   2, 3    packing (4) | pages - 1 (2) | length / 8 (11) | address / 8 (37)
//! deep    check   0       spilled (1) | pages - 1 (5) | packing (4) | length / 128 (7) | address / 8 (37)
//! ```
//!
//! A deep entry's fields are stored XORed with those bits of [`EMPTY`], and its length
//! leaves out the spill's envelope.
//!
//! The check is a CRC-8 of the rest and the slot number. It catches any damage
//! to one byte; a record's own checksum backs it up. No valid entry is zero, so
//! wiped table memory cannot pass for empty slots.

use crate::codec::dense::MAX_GROUP;
use crate::store::units::{ALIGN, DEEP_ALIGN, ENVELOPE, Slot, ZONE_SIZE, ZoneId};

/// The entry of an empty slot. It is more than one damaged byte away from every
/// other entry. Its low six bytes are neither a same-filled page's nor those of a
/// record that fits its zone, and a deep entry's pages and packing each change one byte.
pub const EMPTY: u64 = 0x7031_9ad7_c3e8_7fff;
/// The longest record that an entry can describe.
pub const MAX_EXTENT: usize = 2047 * ALIGN;
/// The longest deep record.
pub const MAX_DEEP_RECORD: usize = 127 * DEEP_ALIGN;
const _: () = assert!(MAX_DEEP_RECORD + ENVELOPE <= MAX_EXTENT);
const EMPTY_FIELDS: u64 = EMPTY % (1 << 54);

static CRC8: crc::Crc<u8> = crc::Crc::<u8>::new(&crc::CRC_8_AUTOSAR);

/// Where a page was found.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Tier {
    Empty,
    Filled,
    Pool,
    Spill,
}

impl Tier {
    pub const ALL: [Self; 4] = [Self::Empty, Self::Filled, Self::Pool, Self::Spill];

    pub fn name(self) -> &'static str {
        ["empty", "filled", "pool", "spill"][self as usize]
    }
}

/// What an entry says of how its record was packed.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Packing(pub u8);

impl Packing {
    /// As it came in.
    pub const NONE: Self = Self(0);
    /// Packed without a dictionary. The higher numbers each name one.
    pub const PLAIN: Self = Self(1);
    pub const COUNT: usize = 16;

    pub fn dictionaries() -> impl Iterator<Item = Self> {
        (Self::PLAIN.0 + 1..Self::COUNT as u8).map(Self)
    }
}

/// A record's place in the pool or the spill.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Extent {
    pub address: u64,
    pub len: u16,
    /// How many pages share the record.
    pub pages: u8,
    pub packing: Packing,
}

impl Extent {
    pub fn zone(self) -> ZoneId {
        ZoneId::containing(self.address)
    }

    pub fn offset(self) -> usize {
        (self.address % ZONE_SIZE as u64) as usize
    }

    pub fn len(self) -> usize {
        usize::from(self.len)
    }

    /// The bytes that count against each of the record's pages. Rounded up, so that a
    /// record whose pages are all live never looks worth cleaning.
    pub fn share(self) -> u32 {
        u32::from(self.len).div_ceil(self.pages.into())
    }

    /// Whether so many pages share the record that a fault on one is slow.
    pub fn is_deep(self) -> bool {
        usize::from(self.pages) > MAX_GROUP
    }

    fn fits_its_zone(&self) -> bool {
        self.len > 0 && self.offset() + self.len() <= ZONE_SIZE
    }

    fn deep_bits(self, is_spilled: bool) -> u64 {
        // The division drops the envelope.
        let fields = (self.address / ALIGN as u64)
            | ((self.len() / DEEP_ALIGN) as u64) << 37
            | u64::from(self.packing.0) << 44
            | u64::from(self.pages - 1) << 48
            | u64::from(is_spilled) << 53;
        fields ^ EMPTY_FIELDS
    }

    fn bits(self) -> u64 {
        (self.address / ALIGN as u64)
            | ((self.len() / ALIGN) as u64) << 37
            | u64::from(self.pages - 1) << 48
            | u64::from(self.packing.0) << 50
    }

    fn from_bits(bits: u64) -> Option<Self> {
        let extent = Self {
            address: field(bits, 0, 37) * ALIGN as u64,
            len: field(bits, 37, 11) as u16 * ALIGN as u16,
            pages: field(bits, 48, 2) as u8 + 1,
            packing: Packing(field(bits, 50, 4) as u8),
        };
        Some(extent).filter(Self::fits_its_zone)
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Entry {
    Empty,
    /// The page repeats these four bytes.
    Filled(u32),
    /// The page repeats the eight bytes in this cell of the fill words.
    Word {
        cell: u16,
        checksum: u32,
    },
    Pool(Extent),
    Spill(Extent),
    Damaged,
}

impl Entry {
    pub fn is_deep_in_pool(self) -> bool {
        matches!(self, Self::Pool(extent) if extent.is_deep())
    }

    pub fn encode(self, slot: Slot) -> u64 {
        let body = match self {
            Self::Empty => return EMPTY,
            Self::Damaged => return 0,
            Self::Filled(value) => 1 << 54 | fill_hash(value) << 34 | u64::from(value),
            Self::Word { cell, checksum } => {
                1 << 54 | u64::from(cell) << 34 | 1 << 32 | u64::from(checksum)
            }
            Self::Pool(extent) if extent.is_deep() => extent.deep_bits(false),
            Self::Spill(extent) if extent.is_deep() => extent.deep_bits(true),
            Self::Pool(extent) => 2 << 54 | extent.bits(),
            Self::Spill(extent) => 3 << 54 | extent.bits(),
        };
        body | check(body, slot) << 56
    }

    pub fn decode(bits: u64, slot: Slot) -> Self {
        if bits == EMPTY {
            return Self::Empty;
        }
        let body = field(bits, 0, 56);
        if bits >> 56 != check(body, slot) {
            return Self::Damaged;
        }
        let value = body as u32;
        let entry = match (field(body, 54, 2), field(body, 32, 2), field(body, 34, 20)) {
            (0, ..) => Self::from_deep_bits(body),
            (1, 0, hash) if hash == fill_hash(value) => Some(Self::Filled(value)),
            (1, 1, cell) => u16::try_from(cell).ok().map(|cell| Self::Word {
                cell,
                checksum: value,
            }),
            (2, ..) => Extent::from_bits(body).map(Self::Pool),
            (3, ..) => Extent::from_bits(body).map(Self::Spill),
            _ => None,
        };
        entry.unwrap_or(Self::Damaged)
    }

    fn from_deep_bits(bits: u64) -> Option<Self> {
        let bits = bits ^ EMPTY_FIELDS;
        let (record_len, is_spilled) = (
            field(bits, 37, 7) as usize * DEEP_ALIGN,
            field(bits, 53, 1) == 1,
        );
        let extent = Extent {
            address: field(bits, 0, 37) * ALIGN as u64,
            len: (record_len + usize::from(is_spilled) * ENVELOPE) as u16,
            pages: field(bits, 48, 5) as u8 + 1,
            packing: Packing(field(bits, 44, 4) as u8),
        };
        let is_sound = record_len > 0
            && extent.is_deep()
            && extent.packing != Packing::NONE
            && extent.fits_its_zone();
        is_sound.then_some(if is_spilled {
            Self::Spill(extent)
        } else {
            Self::Pool(extent)
        })
    }
}

fn field(bits: u64, shift: u32, width: u32) -> u64 {
    bits >> shift & ((1 << width) - 1)
}

/// Stands in for the checksum that a record would have.
fn fill_hash(value: u32) -> u64 {
    (u64::from(value) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 44
}

fn check(body: u64, slot: Slot) -> u64 {
    if cfg!(feature = "no-checksums") {
        return 0;
    }
    let bound = body ^ u64::from(slot.0);
    u64::from(CRC8.checksum(&bound.to_le_bytes()[..7]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> [Entry; 7] {
        let extent = Extent {
            address: (1 << 40) - 16384,
            len: MAX_EXTENT as u16,
            pages: 4,
            packing: Packing(15),
        };
        [
            Entry::Empty,
            Entry::Filled(0),
            Entry::Word {
                cell: 511,
                checksum: u32::MAX,
            },
            Entry::Pool(Extent {
                address: 16,
                len: 8,
                pages: 1,
                packing: Packing::NONE,
            }),
            Entry::Spill(extent),
            // As near to the empty entry as a deep one gets.
            Entry::Pool(Extent {
                address: 0,
                len: DEEP_ALIGN as u16,
                pages: 5,
                packing: Packing::PLAIN,
            }),
            Entry::Spill(Extent {
                len: (MAX_DEEP_RECORD + ENVELOPE) as u16,
                pages: 32,
                ..extent
            }),
        ]
    }

    #[test]
    fn entries_decode_to_what_was_encoded() {
        for entry in samples() {
            assert_eq!(Entry::decode(entry.encode(Slot(77)), Slot(77)), entry);
        }
    }

    #[test]
    fn any_damage_to_one_byte_is_seen() {
        for slot in (0..600).map(Slot) {
            assert_eq!(Entry::decode(0, slot), Entry::Damaged);
            for entry in samples() {
                for mask in (0..8).flat_map(|byte| (1..256u64).map(move |flip| flip << (8 * byte)))
                {
                    assert_eq!(
                        Entry::decode(entry.encode(slot) ^ mask, slot),
                        Entry::Damaged
                    );
                }
            }
        }
    }
}
