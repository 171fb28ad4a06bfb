//! Choosing the next zones or segments to move.

/// The candidates that rank lowest, in order. A share of them all is returned, so
/// that one scan of a large pool pays for many moves.
pub fn shortlist<T, K: Ord>(candidates: impl Iterator<Item = T>, rank: impl Fn(&T) -> K) -> Vec<T> {
    let mut all: Vec<T> = candidates.collect();
    let count = (all.len() / 64).max(16);
    if count < all.len() {
        all.select_nth_unstable_by_key(count, &rank);
        all.truncate(count);
        all.shrink_to_fit();
    }
    all.sort_unstable_by_key(rank);
    all
}
