//! Prints `codec/lz64/tables.rs`, given files of pages. Stored records depend on the present
//! tables, so other tables need a codec number of their own.
//!
//! ```sh
//! cargo run --release --example train_lz64 ~/.cache/pagepress/pages/{cc1plus,java,node,perl,python3,sqlite3}.pages
//! ```

mod codec {
    pub use pagepress::codec::{PAGE_SIZE, Page};
}
#[path = "../src/codec/lz64/matcher.rs"]
mod matcher;
#[allow(dead_code, reason = "the rest serves the codec")]
#[path = "../src/codec/lz64/vectors/passes.rs"]
mod vectors;

use std::{env, fs, io};

use matcher::{FIRST_OFFSET, Matcher, Matches, source};
use vectors::Portable;

const PAGES_PER_FILE: usize = 3000;
const MAX_BITS: usize = 11;
const TOKEN_CODES: usize = 32;
const LITERAL_CODES: usize = 32;
/// Data that the programs may lack: identifiers, digests, numbers and other scripts.
const ALPHABETS: [&[(u8, u8)]; 8] = [
    &[(0, 255)],
    &[(b' ', b'~')],
    &[(b'a', b'z')],
    &[(b'0', b'9')],
    &[(b'0', b'9'), (b'a', b'f')],
    &[(b'0', b'9'), (b'A', b'Z')],
    &[(b'+', b'9'), (b'A', b'Z'), (b'a', b'z')],
    &[(0x80, 0xbf), (0xd0, 0xd1), (0xd0, 0xd1), (0xe3, 0xe9)],
];

type Counts = [f64; 256];

fn main() -> io::Result<()> {
    let (mut matcher, mut pages) = (Matcher::default(), Vec::new());
    for path in env::args_os().skip(1) {
        let bytes = fs::read(path)?;
        let all: &[codec::Page] = bytes.as_chunks().0;
        for page in all.iter().step_by(all.len().div_ceil(PAGES_PER_FILE)) {
            pages.push((*page, matcher.find(Portable, page)));
        }
    }
    let alphabet = choose_tokens(pages.iter().flat_map(|(_, matches)| pairs(matches)));
    let token_of: Vec<usize> = (0..1024)
        .filter_map(|pair| alphabet.iter().position(|&token| covers(token, pair)))
        .collect();

    let (mut tokens, mut literals) = (Vec::new(), Vec::new());
    let (mut high, mut low) = ([0.0; 256], [[0.0; 256]; 2]);
    for (page, matches) in &pages {
        let ids: Vec<usize> = pairs(matches).map(|pair| token_of[pair]).collect();
        let is_literal = |at: &usize| alphabet[ids[at / 8]] >> (at % 8) & 1 == 1;
        literals.push(count(
            (0..page.len()).filter(is_literal).map(|at| page[at].into()),
        ));
        tokens.push(count(ids.iter().copied()));
        let offsets: Vec<usize> = (matches.sources.iter().zip(matches.offsets))
            .filter(|&(&from, _)| from == source::NEW)
            .map(|(_, offset)| usize::from(offset - FIRST_OFFSET))
            .collect();
        let unaligned = offsets.iter().filter(|&offset| offset % 4 != 0).count();
        for offset in &offsets {
            high[offset >> 4] += 1.0;
            low[usize::from(4 * unaligned > offsets.len())][offset & 15] += 1.0;
        }
    }
    let mut literal_codes: Vec<_> = ALPHABETS
        .iter()
        .map(|ranges| lens(&evenly(ranges)))
        .collect();
    literal_codes.extend(cluster(&literals, LITERAL_CODES - ALPHABETS.len()));

    println!("//! Made by `examples/train_lz64.rs`. Stored records depend on every digit.\n");
    println!(
        "/// Each token's source in the high byte, and a bit for each of its literals in the low."
    );
    println!("#[rustfmt::skip]\npub const TOKENS: [u16; 256] = [");
    for row in alphabet.chunks(16) {
        let cells: Vec<_> = row.iter().map(|token| format!("{token:#05x},")).collect();
        println!("    {}", cells.join(" "));
    }
    println!("];\n\n// A code is a hex digit for the length of each symbol.");
    print_codes("TOKEN_LENS", &cluster(&tokens, TOKEN_CODES));
    print_codes("LITERAL_LENS", &literal_codes);
    print_codes("HIGH_OFFSET_LENS", &[lens(&high)]);
    print_codes("LOW_OFFSET_LENS", &low.map(|counts| lens(&counts[..16])));
    Ok(())
}

fn pairs(matches: &Matches) -> impl Iterator<Item = usize> {
    (matches.sources.iter().zip(matches.misses))
        .map(|(&from, misses)| usize::from(from) << 8 | usize::from(misses))
}

fn covers(token: usize, pair: usize) -> bool {
    token >> 8 == pair >> 8 && token & pair == pair
}

fn count(symbols: impl Iterator<Item = usize>) -> Counts {
    let mut counts = [0.0; 256];
    symbols.for_each(|symbol| counts[symbol] += 1.0);
    counts
}

/// Adds the token that saves the most literals, until there are 256. Those with the fewest
/// literals come first.
fn choose_tokens(pairs: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut counts = [0u64; 1024];
    pairs.for_each(|pair| counts[pair] += 1);
    let literals = |token: usize| u64::from((token as u8).count_ones());
    let (mut tokens, mut spent) = (vec![0x0ff, 0x1ff, 0x2ff, 0x3ff], [8u64; 1024]);
    while tokens.len() < 256 {
        let covered = |token: usize| (0..1024).filter(move |&pair| covers(token, pair));
        let saving = |&token: &usize| -> u64 {
            covered(token)
                .map(|pair| counts[pair] * spent[pair].saturating_sub(literals(token)))
                .sum()
        };
        let best = (0..1024)
            .filter(|token| !tokens.contains(token))
            .max_by_key(saving)
            .expect("some are left");
        covered(best).for_each(|pair| spent[pair] = spent[pair].min(literals(best)));
        tokens.push(best);
    }
    tokens.sort_by_key(|&token| (literals(token), token));
    tokens
}

/// Nine tenths from `ranges`, and the rest any bytes.
fn evenly(ranges: &[(u8, u8)]) -> Counts {
    let counts = count(
        ranges
            .iter()
            .flat_map(|&(from, to)| from..=to)
            .map(usize::from),
    );
    let total: f64 = counts.iter().sum();
    counts.map(|count| 9.0 * count / total + 1.0 / 256.0)
}

/// Codes that between them suit `pages`, by k-means. Each new one starts from half of the
/// pages of the code that wastes the most.
fn cluster(pages: &[Counts], codes: usize) -> Vec<Vec<u8>> {
    let bits = |counts: &Counts, code: &[u8]| -> f64 {
        counts
            .iter()
            .zip(code)
            .map(|(count, &len)| count * f64::from(len))
            .sum()
    };
    let least: Vec<f64> = pages.iter().map(|page| bits(page, &lens(page))).collect();
    let (mut choices, mut all) = (vec![0; pages.len()], Vec::new());
    for used in 1..=codes {
        for _ in 0..8 {
            let mut sums = vec![[0.0; 256]; used];
            for (page, &choice) in pages.iter().zip(&choices) {
                sums[choice]
                    .iter_mut()
                    .zip(page)
                    .for_each(|(sum, count)| *sum += count);
            }
            all = sums.iter().map(|sum| lens(sum)).collect();
            for (page, choice) in pages.iter().zip(&mut choices) {
                *choice = (0..used)
                    .min_by_key(|&code| bits(page, &all[code]) as u64)
                    .unwrap_or(0);
            }
        }
        let members = |code: usize| {
            (0..pages.len())
                .filter(|&page| choices[page] == code)
                .collect::<Vec<_>>()
        };
        let waste = |&code: &usize| {
            members(code)
                .iter()
                .map(|&page| bits(&pages[page], &all[code]) - least[page])
                .sum::<f64>() as u64
        };
        let worst = members((0..used).max_by_key(waste).unwrap_or(0));
        worst[..worst.len() / 2]
            .iter()
            .for_each(|&page| choices[page] = used);
    }
    all
}

/// The best code lengths of at most `MAX_BITS` that give every symbol a code, by package-merge.
fn lens(counts: &[f64]) -> Vec<u8> {
    let leaves = || {
        counts
            .iter()
            .enumerate()
            .map(|(symbol, &count)| (count + 1e-9, vec![symbol as u8]))
    };
    let mut items: Vec<(f64, Vec<u8>)> = Vec::new();
    for _ in 0..MAX_BITS {
        let packages = items
            .as_chunks()
            .0
            .iter()
            .map(|[a, b]| (a.0 + b.0, [&a.1[..], &b.1].concat()));
        items = leaves().chain(packages).collect();
        items.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    let mut lens = vec![0; counts.len()];
    for &symbol in items[..2 * counts.len() - 2]
        .iter()
        .flat_map(|item| &item.1)
    {
        lens[usize::from(symbol)] += 1;
    }
    lens
}

fn print_codes(name: &str, codes: &[Vec<u8>]) {
    println!("\npub const {name}: [&str; {}] = [", codes.len());
    for code in codes {
        let digits: String = code.iter().map(|len| format!("{len:x}")).collect();
        println!("    \"{digits}\",");
    }
    println!("];");
}
