//! A token stands for a word's source and for which of its bytes are literals. Of the
//! 1,024 such pairs, the 256 that matter most have one.
//!
//! The tables have an array for each field, so that an index needs no scaling.

use super::matcher::source;
use super::tables::TOKENS;
use super::vectors::{Word, ZERO_BYTE};

const PAIRS: usize = 1024;

/// What each token means.
pub struct Recipes {
    /// Picks a word from its source and the next eight literals.
    pub unpack: [Word; 256],
    /// How many literals and offsets it takes.
    pub literals: [usize; 256],
    pub offsets: [usize; 256],
    /// All ones if the source is at the last offset.
    pub offset_mask: [usize; 256],
}

pub static RECIPES: Recipes = {
    let mut recipes = Recipes {
        unpack: [[ZERO_BYTE; 8]; _],
        literals: [0; _],
        offsets: [0; _],
        offset_mask: [usize::MAX; _],
    };
    let mut token = 0;
    while token < 256 {
        let ([from, mask], mut byte) = (TOKENS[token].to_be_bytes(), 0);
        recipes.offsets[token] = (from == source::NEW) as usize;
        if from == source::PREVIOUS {
            recipes.offset_mask[token] = 0;
        }
        while byte < 8 {
            if mask >> byte & 1 == 1 {
                recipes.unpack[token][byte] = 8 + recipes.literals[token] as u8;
                recipes.literals[token] += 1;
            } else if from != source::ZERO {
                recipes.unpack[token][byte] = byte as u8;
            }
            byte += 1;
        }
        token += 1;
    }
    recipes
};

/// How a word is written, by its source and the bytes that this misses.
pub struct Plans {
    /// Picks the literals from the word.
    pub pack: [Word; PAIRS],
    pub tokens: [u8; PAIRS],
    pub literals: [u8; PAIRS],
}

/// A pair with no token of its own takes the first whose literals cover its misses.
pub static PLANS: Plans = {
    let mut plans = Plans {
        pack: [[ZERO_BYTE; 8]; _],
        tokens: [0; _],
        literals: [0; _],
    };
    let mut pair = 0;
    while pair < PAIRS {
        let (mut token, mut byte) = (0, 0);
        while TOKENS[token] as usize >> 8 != pair >> 8 || TOKENS[token] as usize & pair != pair {
            token += 1;
        }
        plans.tokens[pair] = token as u8;
        while byte < 8 {
            if TOKENS[token] >> byte & 1 == 1 {
                plans.pack[pair][plans.literals[pair] as usize] = byte;
                plans.literals[pair] += 1;
            }
            byte += 1;
        }
        pair += 1;
    }
    plans
};
