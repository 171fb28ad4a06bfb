//! A token stands for a word's source and for which of its bytes are literals. Of the
//! 1,024 such pairs, the 256 that matter most have one.

use super::tables::TOKENS;

/// By token.
pub static SOURCES: [[u8; 256]; 1] = [field(0)];
pub static MASKS: [[u8; 256]; 1] = [field(1)];

const fn field(byte: usize) -> [u8; 256] {
    let (mut fields, mut token) = ([0; 256], 0);
    while token < 256 {
        fields[token] = TOKENS[token].to_be_bytes()[byte];
        token += 1;
    }
    fields
}

/// By a word's source and the bytes that this misses: the first token whose literals
/// cover them.
pub static COVERING: [[u8; 256]; 4] = {
    let (mut covering, mut pair) = ([[0; 256]; 4], 0u16);
    while pair < 1024 {
        let mut token = 0;
        while TOKENS[token] >> 8 != pair >> 8 || TOKENS[token] & pair != pair {
            token += 1;
        }
        covering[pair as usize / 256][pair as usize % 256] = token as u8;
        pair += 1;
    }
    covering
};
