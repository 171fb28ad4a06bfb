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

/// A claim, and the frames that it gets whatever the budget. A floor under the claim's
/// minimum lets that minimum give way.
pub(super) struct Request<'a> {
    pub claim: &'a Claim,
    pub floor: f64,
    /// It is not assured of last frames that save less than this together.
    pub least_saving: f64,
}

impl Request<'_> {
    /// How many of `frames` above its floor are of use to it.
    fn useful(&self, frames: f64) -> f64 {
        let (savings, most) = (&self.claim.savings, self.floor + frames);
        let reached = savings.iter().find(|point| point.0 >= most);
        let Some(&(_, saving)) = reached.filter(|_| self.least_saving > 0.0) else {
            return frames;
        };
        let enough = savings
            .iter()
            .find(|point| point.1 > saving - self.least_saving);
        enough.map_or(frames, |point| frames.min(point.0 - self.floor))
    }
}

/// A run of frames that all save as much.
struct Bid {
    claim: usize,
    frames: f64,
    saving_per_frame: f64,
}

/// The frames for each claim. Minimums are met even if they pass the budget.
/// The daemon lets minimums give way, and so does not call this. It stays as released.
pub fn share(budget: f64, claims: &[Claim]) -> Vec<f64> {
    let request = |claim| Request {
        claim,
        floor: claim.min,
        least_saving: 0.0,
    };
    share_above_floors(budget, &claims.iter().map(request).collect::<Vec<_>>())
}

/// The frames for each request.
///
/// Savings rest on what guests do, and a guest can fake any curve. So each busy pool
/// first gets up to half of an even share. The rest makes up minimums, the nearest
/// first, and only then goes where it saves most.
pub(super) fn share_above_floors(budget: f64, requests: &[Request<'_>]) -> Vec<f64> {
    let maximums = requests.iter().map(|request| request.claim.max);
    if maximums.clone().sum::<f64>() <= budget {
        return maximums.collect();
    }
    let mut grants: Vec<f64> = requests.iter().map(|request| request.floor).collect();
    let mut left = (budget - grants.iter().sum::<f64>()).max(0.0);
    let assured = left / (2 * requests.len()) as f64;
    let (mut shortfalls, mut bids) = (Vec::new(), Vec::new());
    for (index, request) in requests.iter().enumerate() {
        let Request { claim, floor, .. } = request;
        let mut assured = if claim.is_busy {
            request.useful(assured)
        } else {
            0.0
        };
        let mut past_assured = |mut bid: Bid| {
            let given = bid.frames.min(assured);
            (assured, left) = (assured - given, left - given);
            grants[index] += given;
            bid.frames -= given;
            bid
        };
        shortfalls.push(past_assured(Bid {
            claim: index,
            frames: claim.min - floor,
            saving_per_frame: f64::INFINITY,
        }));
        bids.extend(bids_of(index, &claim.savings).into_iter().map(past_assured));
    }
    shortfalls.sort_by(|a, b| a.frames.total_cmp(&b.frames));
    bids.retain(|bid| bid.saving_per_frame > 0.0);
    // On an idle host most often all are met, in whatever order.
    if (shortfalls.iter().chain(&bids).map(|bid| bid.frames)).sum::<f64>() > left {
        bids.sort_by(|a, b| b.saving_per_frame.total_cmp(&a.saving_per_frame));
    }
    for bid in shortfalls.iter().chain(&bids) {
        let given = bid.frames.min(left);
        grants[bid.claim] += given;
        left -= given;
    }

    // What nobody needs is spread out, as room for the next burst.
    let max = |index: usize| requests[index].claim.max;
    let mut order: Vec<usize> = (0..requests.len()).collect();
    order.sort_by(|&a, &b| (max(a) - grants[a]).total_cmp(&(max(b) - grants[b])));
    for (done, &index) in order.iter().enumerate() {
        let given = (left / (order.len() - done) as f64).min(max(index) - grants[index]);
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
    fn minimums_that_give_way_are_made_up_before_any_saving_the_nearest_first() {
        let far = claim(false, &[(200.0, 0.0), (1000.0, 0.0)]);
        let near = claim(false, &[(50.0, 0.0), (1000.0, 0.0)]);
        let eager = claim(false, &[(10.0, 0.0), (1000.0, 1e15)]);
        let requests = [&far, &near, &eager].map(|claim| Request {
            claim,
            floor: 10.0,
            least_saving: 0.0,
        });
        assert_eq!(share_above_floors(100.0, &requests), [40.0, 50.0, 10.0]);
        assert_eq!(share_above_floors(0.0, &requests), [10.0; 3]);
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
