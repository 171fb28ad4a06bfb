//! The policy, given observations that are made up to a purpose.

use pagepress::sizing::{
    Balloon, Costs, Curve, Holdings, Limits, Model, Observation, Plan, Reason, Refaults, Split,
    Timed, Work, cheapest,
};

/// Section 3.1 of Wilson, Kaplan and Smaragdakis.
#[test]
fn the_papers_example_flips_when_a_disk_fault_costs_twenty_thirds_of_a_compression() {
    // Of 100 frames, the guest has 50. Touches to places 51 to 100, and 101 to 150.
    let mut refaults = Refaults::default();
    refaults.add(25.0, 170_000.0);
    refaults.add(75.0, 30_000.0);
    let mut curve = Curve::default();
    curve.record(&refaults, 50.0, 100.0);
    let forecast = |pool: f64| curve.forecaster(50.0).forecast(100.0 - pool, 2.0 * pool);
    assert_eq!(
        (forecast(50.0).faults, forecast(50.0).disk_faults),
        (200_000.0, 0.0)
    );
    assert_eq!(
        (forecast(0.0).faults, forecast(0.0).disk_faults),
        (30_000.0, 30_000.0)
    );

    let choice = |disk_fault: f64| {
        // The paper's disk fault is the whole of it; ours adds to a compression.
        let costs = Costs {
            fault: 1.0,
            disk: disk_fault - 1.0,
        };
        cheapest([0.0, 50.0], |pool| {
            costs.of(forecast(pool).faults, forecast(pool).disk_faults)
        })
    };
    let even = 200_000.0 / 30_000.0;
    assert_eq!(
        (choice(even * 0.999), choice(even * 1.001)),
        (Some(0.0), Some(50.0))
    );
}

const BUDGET: f64 = 65_536.0;

/// A guest whose balloon obeys at once, and that has swapped out more than fits.
struct Rig {
    model: Model,
    split: Split,
    limits: Limits,
    guest: f64,
    pool: f64,
}

impl Rig {
    fn squeezed() -> Self {
        let limits = Limits {
            budget: BUDGET,
            guest_min: BUDGET / 2.0,
            swap_floor: 0.0,
            pool_min: 256.0,
            pool_max: BUDGET,
        };
        let mut rig = Self {
            model: Model::new(100e-6),
            split: Split::default(),
            limits,
            guest: BUDGET - 256.0,
            pool: 256.0,
        };
        for _ in 0..100 {
            let before = rig.guest;
            rig.step(0.0, false);
            assert!(before - rig.guest <= BUDGET / 32.0, "a probe is small");
        }
        assert_eq!(
            (rig.guest, rig.step(0.0, false).reason),
            (BUDGET / 2.0, Reason::Limit)
        );
        rig
    }

    /// Its guest, with nothing to report.
    fn balloon(&self) -> Balloon {
        Balloon {
            guest: self.guest,
            ram: 2.0 * BUDGET,
            pressure: false,
            killed: false,
        }
    }

    /// A tenth of a second, with `faults` on pages that have only just left the guest.
    fn step(&mut self, faults: f64, pressure: bool) -> Plan {
        let mut refaults = Refaults::default();
        refaults.add(2000.0, faults);
        let timed = |count: f64| Timed {
            count,
            seconds: count * 5e-6,
        };
        self.model.observe(&Observation {
            seconds: 0.1,
            refaults: &refaults,
            work: Work {
                stores: timed(faults + 1.0),
                pool_faults: timed(faults),
                ..Work::default()
            },
            written_pages: faults,
            holdings: Holdings {
                pages: 4.0 * BUDGET,
                spilled_pages: 0.0,
                frames: self.pool,
                overhead: 0.0,
                frames_per_page: 0.3,
            },
            memory: Some((self.guest, BUDGET)),
        });
        let balloon = Balloon {
            pressure,
            ..self.balloon()
        };
        let plan = self.split.step(&self.model, &self.limits, balloon, 0.1);
        if self.limits.swap_floor < BUDGET {
            assert!(
                plan.guest + self.pool <= BUDGET + 1.0,
                "the guest grew into the pool"
            );
            assert!(
                self.guest + plan.pool <= BUDGET + 1.0,
                "the pool grew into the guest"
            );
        }
        (self.guest, self.pool) = (plan.guest, plan.pool);
        plan
    }
}

#[test]
fn rising_faults_at_the_floor_give_the_guest_memory_within_a_second() {
    let mut rig = Rig::squeezed();
    for _ in 0..10 {
        rig.step(5000.0, false);
    }
    assert!(rig.guest > BUDGET / 2.0 + 2000.0, "{}", rig.guest);
}

/// Under any other reason, the pool would have no overdraft, and spill at once.
#[test]
fn a_pool_that_gets_all_it_needs_is_on_demand_even_if_the_floor_is_cheapest() {
    let mut rig = Rig::squeezed();
    let mut refaults = Refaults::default();
    (1..100).for_each(|step| refaults.add(BUDGET / 25.0 * f64::from(step), 100.0));
    for step in 1..50 {
        let frames = 1000.0 + 100.0 * f64::from(step);
        rig.model.observe(&Observation {
            seconds: 0.1,
            refaults: &refaults,
            work: Work::default(),
            written_pages: 0.0,
            holdings: Holdings {
                pages: frames / 0.3,
                frames,
                frames_per_page: 0.3,
                ..Holdings::default()
            },
            memory: Some((rig.guest, BUDGET)),
        });
        let plan = rig.split.step(&rig.model, &rig.limits, rig.balloon(), 0.1);
        assert_eq!(plan.reason, Reason::Demand, "{step}: {plan:?}");
        rig.guest = plan.guest;
    }
}

#[test]
fn reported_pressure_gives_memory_back_at_once_and_for_a_while() {
    let mut rig = Rig::squeezed();
    assert_eq!(rig.step(0.0, true).reason, Reason::Pressure);
    for _ in 0..250 {
        rig.step(0.0, false);
        assert!(rig.guest >= BUDGET * 5.0 / 8.0);
    }
    for _ in 0..100 {
        rig.step(0.0, false);
    }
    assert_eq!(rig.guest, BUDGET / 2.0);
}

#[test]
fn a_balloon_that_is_raided_in_small_steps_counts_as_pressure() {
    let mut rig = Rig::squeezed();
    let reasons = [256.0, 512.0].map(|taken| {
        let balloon = Balloon {
            guest: rig.guest + taken,
            ..rig.balloon()
        };
        rig.split.step(&rig.model, &rig.limits, balloon, 0.1).reason
    });
    assert_eq!(reasons, [Reason::Limit, Reason::Pressure]);
}

#[test]
fn what_the_swap_can_hold_comes_before_the_budget() {
    let mut rig = Rig::squeezed();
    rig.limits.swap_floor = 1.5 * BUDGET;
    let plan = rig.step(0.0, false);
    assert_eq!((plan.guest, plan.reason), (1.5 * BUDGET, Reason::Swap));
}

#[test]
fn a_guest_that_cannot_live_in_the_budget_is_let_out_of_it() {
    let mut rig = Rig::squeezed();
    let balloon = Balloon {
        guest: 1.2 * BUDGET,
        ram: 2.0 * BUDGET,
        pressure: false,
        killed: true,
    };
    rig.split = Split::default();
    let plan = rig.split.step(&rig.model, &rig.limits, balloon, 0.1);
    assert!(
        plan.guest > balloon.guest && plan.reason == Reason::Pressure,
        "{plan:?}"
    );
}
