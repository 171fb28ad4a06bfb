//! Seeded pages of each kind that the store treats differently.

use fastrand::Rng;
use pagepress_protocol::PAGE_SIZE;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Zero,
    /// One pattern of this many bytes (1, 4 or 8), repeated.
    Filled(usize),
    /// This many random bytes amid text, so a record of a little over that size.
    Compressible(usize),
    Incompressible,
}

impl Kind {
    /// Mostly compressible, to any size.
    pub fn random(rng: &mut Rng) -> Self {
        match rng.u8(..16) {
            0 => Self::Zero,
            1 => Self::Filled([1, 4, 8][rng.usize(..3)]),
            2 | 3 => Self::Incompressible,
            _ => Self::Compressible(rng.usize(1..PAGE_SIZE)),
        }
    }

    fn fill(self, rng: &mut Rng, page: &mut [u8]) {
        match self {
            Self::Zero => page.fill(0),
            Self::Filled(width) => repeat(&rng.u64(..).to_le_bytes()[..width], page),
            Self::Compressible(noise) => {
                repeat(b"a page of swap ", page);
                let start = rng.usize(..=PAGE_SIZE - noise);
                rng.fill(&mut page[start..start + noise]);
            }
            Self::Incompressible => rng.fill(page),
        }
    }
}

fn repeat(pattern: &[u8], page: &mut [u8]) {
    for (byte, value) in page.iter_mut().zip(pattern.iter().cycle()) {
        *byte = *value;
    }
}

/// `count` pages of one kind, end to end.
pub fn of_kind(kind: Kind, seed: u64, count: usize) -> Vec<u8> {
    generate(seed, count, |_| kind)
}

/// `count` pages of random kinds, end to end.
pub fn mixed(seed: u64, count: usize) -> Vec<u8> {
    generate(seed, count, Kind::random)
}

fn generate(seed: u64, count: usize, kind: impl Fn(&mut Rng) -> Kind) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut pages = vec![0; count * PAGE_SIZE];
    for page in pages.chunks_mut(PAGE_SIZE) {
        kind(&mut rng).fill(&mut rng, page);
    }
    pages
}

/// Like `==`, but the error names the first wrong byte instead of all of them.
pub fn compare(found: &[u8], expected: &[u8]) -> anyhow::Result<()> {
    if found == expected {
        return Ok(());
    }
    match found.iter().zip(expected).position(|(a, b)| a != b) {
        Some(at) => anyhow::bail!(
            "byte {} of page {} is {:#04x}, not {:#04x}",
            at % PAGE_SIZE,
            at / PAGE_SIZE,
            found[at],
            expected[at]
        ),
        None => anyhow::bail!("{} bytes, not {}", found.len(), expected.len()),
    }
}
