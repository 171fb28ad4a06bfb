//! Trying several codecs on a page, fastest first (Briglia et al., section 2.4).
//!
//! Whether the next codec is tried depends on what it has lately gained on pages
//! that came out at about this size. So the choice follows the workload.

use std::fmt;
use std::str::FromStr;

use super::coder::Coder;
use super::list::{Codec, CodecId};
use super::page::{Output, PAGE_SIZE, Page};

const MAX_STAGES: usize = 4;
/// A page that shrinks by less than 3% is not worth a decode on each fault.
const MAX_COMPRESSED: usize = PAGE_SIZE - 128;
const BUCKET: usize = 256;
/// One page in this many goes through every stage, to keep the gains current.
const PROBE_EVERY: u32 = 64;
/// Neighbours are alike: after a later stage wins well, this many pages start there.
const STREAK: u8 = 7;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Cascade([Option<CodecId>; MAX_STAGES]);

impl Cascade {
    /// The default of format version 1.
    pub(crate) const WK64_THEN_LZ4: Self =
        Self([Some(CodecId::Wk64), Some(CodecId::Lz4), None, None]);

    /// One codec alone.
    pub fn of(codec: CodecId) -> Self {
        Self([Some(codec), None, None, None])
    }
}

impl Default for Cascade {
    fn default() -> Self {
        Self::of(CodecId::Lz64)
    }
}

impl From<Codec> for Cascade {
    fn from(codec: Codec) -> Self {
        Self::of(codec.into())
    }
}

impl FromStr for Cascade {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = &CodecId::ALL[1..];
        let mut stages = [None; MAX_STAGES];
        for (index, name) in text.split(',').map(str::trim).enumerate() {
            let codec = known
                .iter()
                .find(|codec| codec.name().eq_ignore_ascii_case(name))
                .ok_or_else(|| {
                    let names: Vec<_> = known.iter().map(|codec| codec.name()).collect();
                    format!(
                        "there is no codec {name:?}; the codecs are {}",
                        names.join(", ")
                    )
                })?;
            *stages
                .get_mut(index)
                .ok_or(format!("a cascade has at most {MAX_STAGES} codecs"))? = Some(*codec);
        }
        Ok(Self(stages))
    }
}

impl fmt::Display for Cascade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .0
                .iter()
                .flatten()
                .map(|codec| codec.name())
                .collect::<Vec<_>>()
                .join(","),
        )
    }
}

/// One thread's way through a cascade.
pub struct Chooser {
    /// The bytes that each stage has lately saved, by the length before it.
    gains: [[usize; PAGE_SIZE / BUCKET + 1]; MAX_STAGES],
    pages: u32,
    /// The stage to start at, and for how many more pages.
    streak: (usize, u8),
    trial: Output,
}

impl Default for Chooser {
    fn default() -> Self {
        Self {
            // Until a stage has been measured, it is worth a try.
            gains: [std::array::from_fn(|bucket| (bucket + 1) * BUCKET / 2); MAX_STAGES],
            pages: 0,
            streak: (0, 0),
            trial: [0; size_of::<Output>()],
        }
    }
}

impl Chooser {
    /// As [`Self::compress`]. A cascade with a codec that [`Codec`] cannot name is
    /// replaced by `wk64,lz4`.
    pub fn encode(
        &mut self,
        cascade: Cascade,
        coder: &mut Coder,
        page: &Page,
        out: &mut Output,
    ) -> (Codec, usize) {
        let named = |codec: CodecId| Codec::from_id(codec as u8);
        let cascade = match cascade
            .0
            .into_iter()
            .flatten()
            .all(|codec| named(codec).is_some())
        {
            true => cascade,
            false => Cascade::WK64_THEN_LZ4,
        };
        let (codec, len) = self.compress(cascade, coder, page, out);
        (named(codec).expect("it is raw, or of the cascade"), len)
    }

    /// Fills the start of `out`. Returns the codec used, which is [`CodecId::Raw`] for
    /// an incompressible page, and the length.
    pub fn compress(
        &mut self,
        cascade: Cascade,
        coder: &mut Coder,
        page: &Page,
        out: &mut Output,
    ) -> (CodecId, usize) {
        let useful = |len: &usize| *len <= MAX_COMPRESSED;
        let (mut best, mut len) = (CodecId::Raw, PAGE_SIZE);
        // LZ4 gives up on noise in a fraction of the others' time, and still finds repeats in it.
        let hopeless = looks_random(page)
            && coder
                .compress(CodecId::Lz4, page, out)
                .filter(useful)
                .is_none();
        self.pages = self.pages.wrapping_add(1);
        let is_probe = self.pages.is_multiple_of(PROBE_EVERY);
        let start = if self.streak.1 > 0 && !is_probe {
            self.streak.0
        } else {
            0
        };
        self.streak.1 = self.streak.1.saturating_sub(1);
        let stages = cascade
            .0
            .into_iter()
            .flatten()
            .zip(&mut self.gains)
            .enumerate();
        for (stage, (codec, gains)) in stages.skip(start).filter(|_| !hopeless) {
            if best == CodecId::Raw {
                if let Some(first) = coder.compress(codec, page, out).filter(useful) {
                    (best, len) = (codec, first);
                }
            } else if is_probe || is_worthwhile(codec, gains[len / BUCKET], len) {
                let trial = coder
                    .compress(codec, page, &mut self.trial)
                    .map_or(len, |trial| trial.min(len));
                gains[len / BUCKET] = (7 * gains[len / BUCKET] + len - trial) / 8;
                if is_worthwhile(codec, len - trial, len) {
                    self.streak = (stage, STREAK);
                }
                if trial < len {
                    out[..trial].copy_from_slice(&self.trial[..trial]);
                    (best, len) = (codec, trial);
                }
            }
        }
        if best == CodecId::Raw {
            coder.compress(CodecId::Raw, page, out);
        }
        (best, len)
    }
}

/// Whether saving `gain` of `len` bytes is worth that codec's time.
fn is_worthwhile(codec: CodecId, gain: usize, len: usize) -> bool {
    gain * if matches!(codec, CodecId::Zstd | CodecId::Lzo) {
        3
    } else {
        5
    } >= len
}

/// Of 64 random bytes about 57 differ; of text or pointers, half as many.
fn looks_random(page: &Page) -> bool {
    let mut seen = [0u64; 4];
    // An odd step visits every byte of a word in turn.
    for byte in page.iter().step_by(65) {
        seen[usize::from(byte / 64)] |= 1 << (byte % 64);
    }
    seen.iter().map(|bits| bits.count_ones()).sum::<u32>() >= 48
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::test_pages::noisy_page;

    fn chosen(cascade: &str, pages: impl Iterator<Item = Page>) -> Vec<Codec> {
        let (mut chooser, mut coder, mut out) = (
            Chooser::default(),
            Coder::default(),
            [0; size_of::<Output>()],
        );
        let choose = |page: Page| {
            let (codec, len) =
                chooser.encode(cascade.parse().unwrap(), &mut coder, &page, &mut out);
            let mut decoded = [0; PAGE_SIZE];
            coder.decode(codec, &out[..len], &mut decoded).unwrap();
            assert!(decoded == page);
            codec
        };
        pages.map(choose).collect()
    }

    fn page_of<const N: usize>(
        seed: u64,
        mut piece: impl FnMut(&mut fastrand::Rng) -> [u8; N],
    ) -> Page {
        let (mut rng, mut page) = (fastrand::Rng::with_seed(seed), [0; PAGE_SIZE]);
        page.as_chunks_mut().0.fill_with(|| piece(&mut rng));
        page
    }

    #[test]
    fn pointers_and_text_each_get_the_codec_that_suits_them() {
        let pointers = (0..100).map(|seed| {
            page_of(seed, |rng| {
                (0x7f31_2345_0000 + rng.u64(..1 << 16)).to_le_bytes()
            })
        });
        assert_eq!(chosen("wk64,lz4", pointers), [Codec::Wk64; 100]);
        let text = (0..100).map(|seed| {
            page_of(seed, |rng| {
                [
                    *b"the page was swapped out and in. ",
                    *b"no record spans two zones at all.",
                ][rng.usize(..2)]
            })
        });
        assert_eq!(chosen("wk64,lz4", text), [Codec::Lz4; 100]);
    }

    #[test]
    fn noise_is_stored_raw_unless_it_repeats() {
        let noise = noisy_page(1, PAGE_SIZE);
        let repeated = std::array::from_fn(|at| noise[at % 1001]);
        assert_eq!(
            chosen("zstd", [noise, repeated].into_iter()),
            [Codec::Raw, Codec::Zstd]
        );
    }

    #[test]
    fn a_caller_that_knows_only_the_first_codecs_can_decode_the_default() {
        let page = noisy_page(1, 500);
        let codecs = chosen(&Cascade::default().to_string(), [page].into_iter());
        assert_ne!(codecs, [Codec::Raw]);
    }

    #[test]
    fn a_cascade_is_a_short_list_of_known_names() {
        assert_eq!(
            "WKdm, lzo".parse::<Cascade>().unwrap().to_string(),
            "wkdm,lzo"
        );
        for text in ["", "raw", "lz4,", "gzip", "lz4,lz4,lz4,lz4,lz4"] {
            assert!(text.parse::<Cascade>().is_err(), "{text}");
        }
    }
}
