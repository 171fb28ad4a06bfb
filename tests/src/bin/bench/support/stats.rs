//! Order statistics.

/// The least value that `share` of the values do not exceed. Panics if there are none.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() as f64 * share).ceil() as usize).max(1) - 1]
}

/// Of an even number of values, the lower of the middle two.
pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// The item whose `figure` is the [`median`], if there are any.
pub fn median_by<T>(items: impl Iterator<Item = T>, figure: impl Fn(&T) -> f64) -> Option<T> {
    let mut sorted: Vec<_> = items.collect();
    sorted.sort_by(|a, b| figure(a).total_cmp(&figure(b)));
    let middle = sorted.len().checked_sub(1)? / 2;
    Some(sorted.swap_remove(middle))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_by_nearest_rank() {
        let values: Vec<_> = (1..=200).rev().map(f64::from).collect();
        let found = [0.0, 0.5, 0.99, 1.0].map(|share| quantile(&values, share));
        assert_eq!(found, [1.0, 100.0, 198.0, 200.0]);
    }
}
