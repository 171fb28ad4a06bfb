//! A page, and pages that repeat one word.

pub use pagepress_protocol::PAGE_SIZE;

pub type Page = [u8; PAGE_SIZE];
/// Room for any codec's worst case, so that none need watch for the end.
pub type Output = [u8; PAGE_SIZE + 1024];

/// The word that `page` repeats, if it is same-filled.
pub fn fill_word(page: &Page) -> Option<u64> {
    let word = u64::from_le_bytes(*page.first_chunk()?);
    (page[8..] == page[..PAGE_SIZE - 8]).then_some(word)
}

/// Fills `page` with `word`.
pub fn fill(page: &mut Page, word: u64) {
    page.as_chunks_mut().0.fill(word.to_le_bytes());
}
