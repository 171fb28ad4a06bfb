//! The policy in the simulator, on small synthetic traces. `scripts/bench sizing` adds real ones.

use pagepress_tests::sim::machine::{Policy, run};
use pagepress_tests::sim::study::{FAST_DISK, Point, SLOW_DISK, mean};
use pagepress_tests::sim::trace::{Trace, cycle, random};

const PAGES: usize = 1500;

#[test]
fn it_is_near_the_best_fixed_split_and_halves_the_cost_of_a_slow_disk() {
    let traces = [Trace::rand, Trace::phases, Trace::thrasher].map(|make| make(PAGES));
    for disk in [SLOW_DISK, FAST_DISK] {
        let sizes = traces
            .iter()
            .flat_map(|trace| [0.45, 0.65, 0.85].map(|memory| (trace, memory)));
        let points: Vec<_> = sizes
            .map(|(trace, memory)| Point::new(trace, memory, disk))
            .collect();
        let against_best = mean(points.iter().map(Point::against_best));
        assert!(against_best < 1.15, "{against_best} with {disk}");
        if disk == SLOW_DISK {
            assert!(mean(points.iter().map(Point::against_uncompressed)) < 0.5);
        }
    }
}

#[test]
fn a_loop_too_large_to_hold_costs_no_more_than_without_compression() {
    let trace = Trace::thrasher(PAGES);
    for disk in [SLOW_DISK, FAST_DISK] {
        for frames in [PAGES / 5, PAGES / 2] {
            let cost = |policy| run(&trace, frames, disk, policy).seconds;
            let uncompressed = cost(Policy::Uncompressed);
            assert!(
                cost(Policy::Plain(0.5)) > uncompressed,
                "plain LRU pays, and hits nothing"
            );
            assert!(cost(Policy::Adaptive) < uncompressed);
        }
    }
}

#[test]
fn the_pool_goes_to_zero_for_pages_that_do_not_compress() {
    let mut trace = Trace::rand(PAGES);
    trace.ratio = 1.0;
    let outcome = run(&trace, PAGES * 2 / 3, FAST_DISK, Policy::Adaptive);
    assert!(outcome.history.iter().all(|(_, pool)| *pool < 0.02));
}

#[test]
fn the_guest_grows_again_when_its_working_set_fits_the_budget() {
    let touches = cycle(PAGES, 10).chain(random(1, PAGES * 6 / 10, 400 * PAGES));
    let outcome = run(
        &Trace::of_writes("", touches),
        PAGES * 7 / 10,
        FAST_DISK,
        Policy::Adaptive,
    );
    let pools: Vec<_> = outcome.history.iter().map(|step| step.1).collect();
    assert!(
        pools.iter().any(|&pool| pool > 0.4) && pools[pools.len() - 1] < 0.17,
        "{pools:?}"
    );
}
