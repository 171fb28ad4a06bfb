//! The codecs' names, and the numbers that records store.

/// How a record's payload is encoded. The numbers are stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum CodecId {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
    Lzo = 3,
    WkDm = 4,
    Wk4x4 = 5,
    Wk64 = 6,
    Lz64 = 7,
}

impl CodecId {
    pub const ALL: &[Self] = &[
        Self::Raw,
        Self::Lz4,
        Self::Zstd,
        Self::Lzo,
        Self::WkDm,
        Self::Wk4x4,
        Self::Wk64,
        Self::Lz64,
    ];

    pub fn from_id(id: u8) -> Option<Self> {
        Self::ALL.get(usize::from(id)).copied()
    }

    pub fn name(self) -> &'static str {
        ["raw", "lz4", "zstd", "lzo", "wkdm", "wk4x4", "wk64", "lz64"][self as usize]
    }
}

/// The codecs of format version 1. Programs may match on all of these, so later codecs
/// are only in [`CodecId`].
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Codec {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
    Lzo = 3,
    WkDm = 4,
    Wk4x4 = 5,
    Wk64 = 6,
}

impl Codec {
    pub const ALL: [Self; 7] = [
        Self::Raw,
        Self::Lz4,
        Self::Zstd,
        Self::Lzo,
        Self::WkDm,
        Self::Wk4x4,
        Self::Wk64,
    ];

    pub fn from_id(id: u8) -> Option<Self> {
        Self::ALL.get(usize::from(id)).copied()
    }

    pub fn name(self) -> &'static str {
        CodecId::from(self).name()
    }
}

impl From<Codec> for CodecId {
    fn from(codec: Codec) -> Self {
        Self::ALL[codec as usize]
    }
}
