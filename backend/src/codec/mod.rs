//! Compression: fast codecs for single pages on the way in, and [`dense`] and `deep` for later.

mod cascade;
mod coder;
pub(crate) mod deep;
mod delta;
pub mod dense;
mod list;
mod lz4;
mod lz64;
mod page;
#[cfg(any(test, fuzzing))]
pub(crate) mod test_pages;
pub mod wk;
mod wk64;

pub use self::cascade::{Cascade, Chooser};
pub use self::coder::{Coder, Undecodable};
pub use self::list::{Codec, CodecId};
#[cfg(any(test, fuzzing))]
pub use self::lz64::properties::lz64;
pub use self::page::{Output, PAGE_SIZE, Page, fill, fill_word};
