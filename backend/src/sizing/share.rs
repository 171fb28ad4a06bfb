//! Dividing the host's budget among the pools.

/// One pool's case.
#[derive(Clone, Debug, Default)]
pub struct Claim {
    pub min: f64,
    pub max: f64,
    pub is_busy: bool,
    /// Sizes from `min` up to all that it can use, each with the seconds of waiting for
    /// the disk that it would save in a second.
    pub savings: Vec<(f64, f64)>,
}

/// A run of frames that all save as much.
struct Bid {
    claim: usize,
    frames: f64,
    saving_per_frame: f64,
}

/// The frames for each claim. Minimums are met even if they pass the budget.
///
/// Savings rest on what guests do, and a guest can fake any curve. So each busy pool
/// first gets up to half of an even share, and only the rest goes where it saves most.
pub fn share(budget: f64, claims: &[Claim]) -> Vec<f64> {
    let mut grants: Vec<f64> = claims.iter().map(|claim| claim.min).collect();
    let mut left = (budget - grants.iter().sum::<f64>()).max(0.0);
    let assured = left / (2 * claims.len()) as f64;
    let mut bids = Vec::new();
    for (index, claim) in claims.iter().enumerate() {
        let mut assured = if claim.is_busy { assured } else { 0.0 };
        for mut bid in bids_of(index, &claim.savings) {
            let given = bid.frames.min(assured);
            (assured, left) = (assured - given, left - given);
            grants[index] += given;
            bid.frames -= given;
            bids.push(bid);
        }
    }
    bids.sort_by(|a, b| b.saving_per_frame.total_cmp(&a.saving_per_frame));
    for bid in bids.iter().filter(|bid| bid.saving_per_frame > 0.0) {
        let given = bid.frames.min(left);
        grants[bid.claim] += given;
        left -= given;
    }

    // What nobody needs is spread out, as room for the next burst.
    let mut order: Vec<usize> = (0..claims.len()).collect();
    order.sort_by(|&a, &b| (claims[a].max - grants[a]).total_cmp(&(claims[b].max - grants[b])));
    for (done, &index) in order.iter().enumerate() {
        let given = (left / (order.len() - done) as f64).min(claims[index].max - grants[index]);
        grants[index] += given.max(0.0);
        left -= given.max(0.0);
    }
    grants
}

/// The upper hull of the savings, so that a gain beyond a flat stretch is not missed.
fn bids_of(claim: usize, savings: &[(f64, f64)]) -> Vec<Bid> {
    let mut bids: Vec<Bid> = Vec::new();
    for pair in savings.windows(2).filter(|pair| pair[1].0 > pair[0].0) {
        let (mut frames, mut saving) = (pair[1].0 - pair[0].0, pair[1].1 - pair[0].1);
        while let Some(last) = bids.pop_if(|last| last.saving_per_frame < saving / frames) {
            saving += last.saving_per_frame * last.frames;
            frames += last.frames;
        }
        bids.push(Bid {
            claim,
            frames,
            saving_per_frame: saving / frames,
        });
    }
    bids
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(is_busy: bool, savings: &[(f64, f64)]) -> Claim {
        Claim {
            min: savings[0].0,
            max: 1000.0,
            is_busy,
            savings: savings.to_vec(),
        }
    }

    #[test]
    fn frames_go_where_they_save_most_even_past_a_flat_stretch() {
        let slope = claim(false, &[(0.0, 0.0), (100.0, 1.0)]);
        let cliff = claim(false, &[(0.0, 0.0), (70.0, 0.0), (80.0, 5.0)]);
        assert_eq!(share(100.0, &[slope, cliff]), [20.0, 80.0]);
    }

    #[test]
    fn a_greedy_guest_leaves_a_busy_one_its_assured_part_and_an_idle_one_its_minimum() {
        let greedy = claim(true, &[(0.0, 0.0), (1000.0, 1e9)]);
        let modest = claim(true, &[(0.0, 0.0), (1000.0, 1e-3)]);
        let idle = claim(false, &[(40.0, 0.0), (1000.0, 1e-9)]);
        assert_eq!(share(640.0, &[greedy, modest, idle]), [500.0, 100.0, 40.0]);
    }

    #[test]
    fn grants_keep_to_every_limit_and_leave_nothing_unused() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let claims: Vec<_> = (0..rng.usize(..6))
                .map(|_| {
                    let (min, step) = (rng.f64() * 50.0, rng.f64() * 200.0);
                    let points = (0..5).map(|n| (min + step * f64::from(n), rng.f64()));
                    let points: Vec<_> = points.collect();
                    claim(rng.bool(), &points)
                })
                .collect();
            let budget = rng.f64() * 3000.0;
            let grants = share(budget, &claims);
            let least: f64 = claims.iter().map(|claim| claim.min).sum();
            let due = budget.clamp(least, 1000.0 * claims.len() as f64);
            assert!((grants.iter().sum::<f64>() - due).abs() < 1e-6);
            for (grant, claim) in grants.iter().zip(&claims) {
                assert!((claim.min - 1e-9..=claim.max + 1e-9).contains(grant));
            }
        }
    }
}
