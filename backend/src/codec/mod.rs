//! Compression: fast codecs for single pages on the way in, and [`dense`] for later.

mod cascade;
mod coder;
pub mod dense;
mod lz4;
mod page;
#[cfg(any(test, fuzzing))]
pub(crate) mod test_pages;
pub mod wk;
mod wk64;

pub use self::cascade::{Cascade, Chooser};
pub use self::coder::{Codec, Coder, Undecodable};
pub use self::page::{Output, PAGE_SIZE, Page, fill, fill_word};
