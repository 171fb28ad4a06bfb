//! Each codec by itself, beside its reference library; and what duplicates would save.

use std::collections::HashSet;
use std::ffi::c_int;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use libloading::Library;
use pagepress::codec::dense::{Dictionary, Press, SAMPLE_PAGES};
use pagepress::codec::{Cascade, Chooser, CodecId, Coder, Output, PAGE_SIZE, Page, wk};
use pagepress_tests::capture::{self, Program};
use pagepress_tests::host::cache;

use crate::support::report;

const MIB_PER_CORPUS: usize = 36;
/// The least that an index of duplicates could cost for each page: a 64-bit hash, the
/// record's place, a count, and the slack of a hash table.
const INDEX_BYTES: usize = 24;

/// Returns the payload's length and its codec.
type Encode<'a> = Box<dyn FnMut(&Page, &mut Output) -> (usize, CodecId) + 'a>;
type Decode<'a> = Box<dyn FnMut(CodecId, &[u8], &mut Page) + 'a>;

/// The ratio, and the microseconds to compress and to decode a page.
fn measure(pages: &[Page], encode: &mut Encode<'_>, decode: &mut Decode<'_>) -> Result<[f64; 3]> {
    let (mut bytes, mut times) = (0, [Duration::ZERO; 2]);
    let (mut out, mut decoded) = ([0; size_of::<Output>()], [0; PAGE_SIZE]);
    for &page in pages {
        let start = Instant::now();
        let (len, codec) = encode(&page, &mut out);
        let encoded = Instant::now();
        decode(codec, &out[..len], &mut decoded);
        times[1] += encoded.elapsed();
        times[0] += encoded - start;
        ensure!(decoded == page, "a page came back wrong");
        bytes += len.min(PAGE_SIZE);
    }
    let [compress, decode] = times.map(|time| time.as_secs_f64() * 1e6 / pages.len() as f64);
    Ok([
        (pages.len() * PAGE_SIZE) as f64 / bytes as f64,
        compress,
        decode,
    ])
}

fn our_decoder<'a>() -> Decode<'a> {
    let mut coder = Coder::default();
    Box::new(move |codec, payload, page| {
        coder.decompress(codec, payload, page).expect("it decodes")
    })
}

fn ours<'a>(cascade: Cascade) -> (String, Encode<'a>, Decode<'a>) {
    let (mut chooser, mut coder) = (Chooser::default(), Coder::default());
    let encode = move |page: &Page, out: &mut Output| {
        let (codec, len) = chooser.compress(cascade, &mut coder, page, out);
        (len, codec)
    };
    (format!("`{cascade}`"), Box::new(encode), our_decoder())
}

/// As [`measure`], with a dictionary for single pages. A fault decodes a whole group.
fn fast_zstd(pages: &[Page], level: i32, group: usize) -> Result<[f64; 3]> {
    let sample: Vec<Page> = pages
        .iter()
        .step_by(pages.len() / SAMPLE_PAGES)
        .copied()
        .collect();
    let dictionary = (group == 1).then(|| Dictionary::train(&sample)).flatten();
    let dictionary = dictionary.as_ref().map_or(&[][..], Dictionary::bytes);
    let mut encoder = zstd::bulk::Compressor::with_dictionary(level, dictionary)?;
    let mut decoder = zstd::bulk::Decompressor::with_dictionary(dictionary)?;
    let (mut bytes, mut times) = (0, [Duration::ZERO; 2]);
    let (mut out, mut decoded) = (vec![0; 2 * group * PAGE_SIZE], vec![0; group * PAGE_SIZE]);
    for pages in pages.chunks_exact(group) {
        let pages = pages.as_flattened().to_vec();
        let start = Instant::now();
        let len = encoder.compress_to_buffer(&pages, &mut out[..])?;
        let encoded = Instant::now();
        decoder.decompress_to_buffer(&out[..len], &mut decoded[..])?;
        times[1] += encoded.elapsed() * group as u32;
        times[0] += encoded - start;
        ensure!(decoded == pages, "a page came back wrong");
        bytes += len.min(pages.len());
    }
    let [compress, decode] = times.map(|time| time.as_secs_f64() * 1e6 / pages.len() as f64);
    Ok([
        (pages.len() * PAGE_SIZE) as f64 / bytes as f64,
        compress,
        decode,
    ])
}

/// liblzo2 is under the GPL, so only this benchmark loads it, at run time.
fn liblzo2(library: &Library) -> Result<(String, Encode<'_>, Decode<'_>)> {
    type Call = unsafe extern "C" fn(*const u8, usize, *mut u8, *mut usize, *mut u8) -> c_int;
    // SAFETY: both have this signature in lzo1x.h.
    let (compress, decompress) = unsafe {
        (
            *library.get::<Call>(b"lzo1x_1_compress")?,
            *library.get::<Call>(b"lzo1x_decompress_safe")?,
        )
    };
    let mut work = vec![0usize; 16384];
    let call = move |function: Call, input: &[u8], out: &mut [u8], work: *mut u8| {
        let mut len = out.len();
        // SAFETY: `out` has room for LZO's worst case on a page, and `work` is the
        // size that compression needs; decompression uses none.
        let status = unsafe {
            function(
                input.as_ptr(),
                input.len(),
                out.as_mut_ptr(),
                &mut len,
                work,
            )
        };
        assert_eq!(status, 0);
        len
    };
    Ok((
        "liblzo2, LZO1X-1".to_owned(),
        Box::new(move |page, out| {
            (
                call(compress, page, out, work.as_mut_ptr().cast()),
                CodecId::Lzo,
            )
        }),
        Box::new(move |_, payload, page| {
            assert_eq!(
                call(decompress, payload, page, std::ptr::null_mut()),
                PAGE_SIZE
            )
        }),
    ))
}

pub fn run() -> Result<()> {
    report::section(
        "Codecs",
        "Payload only, one page at a time and in the cache; times are means over the held-out pages.",
    );
    let corpora = [
        capture::mixed(MIB_PER_CORPUS)?,
        capture::mix(&Program::HELD_OUT, MIB_PER_CORPUS)?,
    ];
    let lzo = cache::libraries(&cache::program("lzop")?)?
        .into_iter()
        .find(|path| path.to_string_lossy().contains("liblzo2"));
    // SAFETY: the library has no initialisers of note.
    let lzo = unsafe { Library::new(lzo.context("lzop does not use liblzo2")?)? };
    let mut zstd = zstd::bulk::Compressor::new(3)?;
    let liblz4 = |page: &Page, out: &mut Output| {
        // SAFETY: the lengths are those of the two buffers.
        let len = unsafe {
            lz4_sys::LZ4_compress_default(
                page.as_ptr().cast(),
                out.as_mut_ptr().cast(),
                PAGE_SIZE as c_int,
                out.len() as c_int,
            )
        };
        (len as usize, CodecId::Lz4)
    };
    let reference = |name: &str, encode| (name.to_owned(), encode, our_decoder());
    let methods = [
        ours(Cascade::default()),
        ours("wk64,lz4".parse().map_err(anyhow::Error::msg)?),
        ours(Cascade::of(CodecId::Wk64)),
        ours(Cascade::of(CodecId::WkDm)),
        reference(
            "WKdm, portable",
            Box::new(|page: &Page, out: &mut Output| {
                (wk::compress::<wk::DirectMapped>(page, out), CodecId::WkDm)
            }) as Encode<'_>,
        ),
        ours(Cascade::of(CodecId::Wk4x4)),
        ours(Cascade::of(CodecId::Lz4)),
        reference("liblz4, default", Box::new(liblz4)),
        ours(Cascade::of(CodecId::Lzo)),
        liblzo2(&lzo)?,
        ours(Cascade::of(CodecId::Zstd)),
        reference(
            "libzstd, level 3",
            Box::new(move |page, out| {
                (
                    zstd.compress_to_buffer(page, &mut out[..]).expect("room"),
                    CodecId::Zstd,
                )
            }),
        ),
    ];
    let mut rows = Vec::new();
    for (name, mut encode, mut decode) in methods {
        let tuned = measure(corpora[0].as_chunks().0, &mut encode, &mut decode)?;
        let held_out = measure(corpora[1].as_chunks().0, &mut encode, &mut decode)?;
        rows.push(report::row(&name, &[&tuned[..1], &held_out].concat(), 2));
    }
    for (level, group) in [(-1, 1), (1, 1), (-1, 8), (1, 8)] {
        let [tuned, held_out] = corpora
            .each_ref()
            .map(|pages| fast_zstd(pages.as_chunks().0, level, group));
        let name = match group {
            1 => format!("libzstd, level {level}, a trained dictionary"),
            _ => format!("libzstd, level {level}, {group} neighbours together"),
        };
        rows.push(report::row(&name, &[&tuned?[..1], &held_out?].concat(), 2));
    }
    report::table(
        &[
            "Codec",
            "Ratio, tuned on",
            "Ratio, held out",
            "Compress, µs",
            "Decode, µs",
        ],
        rows,
    );
    Ok(())
}

pub fn duplicates() -> Result<()> {
    let method = format!(
        "What storing equal pages once would save, less an index of {INDEX_BYTES} bytes a page. Pages are packed one by one, with a dictionary."
    );
    report::section("Duplicates", &method);
    let mut rows = Vec::new();
    for (name, bytes) in [
        ("Forked workers, swapped by a guest", capture::swapped()?),
        ("Six programs", capture::mixed(72)?),
    ] {
        let pages: &[Page] = bytes.as_chunks().0;
        let sample: Vec<Page> = pages
            .iter()
            .step_by(pages.len() / SAMPLE_PAGES)
            .copied()
            .collect();
        let dictionary = Dictionary::train(&sample).map(Into::into);
        let (mut press, mut seen) = (Press::default(), HashSet::new());
        let (first, repeats): (Vec<Page>, Vec<Page>) =
            pages.iter().partition(|&page| seen.insert(page));
        let [kept, saved] =
            [&first, &repeats].map(|pages| press.measure(pages, dictionary.as_ref()) as f64);
        let shares = [
            repeats.len() as f64 / pages.len() as f64,
            saved / (kept + saved),
            (saved - (first.len() * INDEX_BYTES) as f64) / (kept + saved),
        ];
        rows.push(report::row(name, &shares.map(|share| 100.0 * share), 1));
    }
    report::table(
        &[
            "Pages",
            "Duplicates, %",
            "RAM saved, %",
            "After the index, %",
        ],
        rows,
    );
    Ok(())
}
