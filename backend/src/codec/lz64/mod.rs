//! LZ77 a word at a time, under fixed Huffman codes.
//!
//! Each eight-byte word is a copy of eight earlier bytes, or of zeroes, with some bytes
//! replaced by literals. So one token covers a pointer that differs from another in its low
//! bytes, where other LZ codecs need a literal run and a match. Offsets count bytes, which
//! lets it find strings too. A word of zeroes is taken to come before the page.
//!
//! [`layout`] has the payload's format. The [`tables`] are part of it.

mod decoder;
mod encoder;
mod huffman;
mod layout;
mod matcher;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod tables;
mod tokens;
mod vectors;

pub use self::decoder::Decoder;
pub use self::encoder::Encoder;
