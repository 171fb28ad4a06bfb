//! A plain map that says what part of the device must hold, and seeded random
//! requests to hold the device to it.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result};
use fastrand::Rng;
use pagepress_protocol::{PAGE_SIZE, SECTOR_SIZE};

use crate::client::Queue;
use crate::client::pages;

const PAGE: u64 = PAGE_SIZE as u64;
const SECTOR: usize = SECTOR_SIZE as usize;
/// The longest step, in pages.
const LONGEST: u64 = 16;

/// One request, on a range of bytes. A step that was cut short, as by a kill,
/// may be performed again.
#[derive(Clone, Debug)]
pub enum Step {
    /// Writes the pages that this seed gives.
    Write(Range<u64>, u64),
    Read(Range<u64>),
    Discard(Range<u64>),
    WriteZeroes(Range<u64>),
}

/// Models of different slots can share a device, each on a thread of its own.
pub struct Model {
    rng: Rng,
    bytes: Range<u64>,
    /// By byte offset. Sectors that are not here read as zero.
    sectors: HashMap<u64, [u8; SECTOR]>,
}

impl Model {
    /// A model of `slots`, which must be empty.
    pub fn new(seed: u64, slots: Range<u64>) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            bytes: slots.start * PAGE..slots.end * PAGE,
            sectors: HashMap::new(),
        }
    }

    /// The next random step.
    pub fn draw(&mut self) -> Step {
        let rng = &mut self.rng;
        let (unit, most) = match rng.u8(..8) {
            0 => (SECTOR_SIZE, PAGE / SECTOR_SIZE),
            1 => (SECTOR_SIZE, LONGEST * PAGE / SECTOR_SIZE),
            2 | 3 => (PAGE, LONGEST),
            _ => (PAGE, 1),
        };
        let start = rng.u64(self.bytes.start / unit..self.bytes.end / unit) * unit;
        let range = start..self.bytes.end.min(start + rng.u64(1..=most) * unit);
        match rng.u8(..16) {
            0..8 => Step::Write(range, rng.u64(..)),
            8..13 => Step::Read(range),
            13..15 => Step::Discard(range),
            _ => Step::WriteZeroes(range),
        }
    }

    /// Sends `step`. A read is checked against the map; the rest change it.
    pub fn perform(&mut self, step: &Step, queue: &mut Queue) -> Result<()> {
        match step {
            Step::Write(range, seed) => self.write(range, *seed, queue),
            Step::Read(range) => self.check(range, queue),
            Step::Discard(range) => queue
                .discard(range.start, range.end - range.start)
                .map(|()| self.forget(range)),
            Step::WriteZeroes(range) => queue
                .write_zeroes(range.start, range.end - range.start)
                .map(|()| self.forget(range)),
        }
        .with_context(|| format!("{step:?}"))
    }

    /// Performs `count` random steps, each on one of `queues`.
    pub fn run(&mut self, count: usize, queues: &mut [Queue]) -> Result<()> {
        (0..count).try_for_each(|_| {
            let step = self.draw();
            let queue = self.rng.usize(..queues.len());
            self.perform(&step, &mut queues[queue])
        })
    }

    /// Discards a random three slots in four, which leaves work for the cleaner.
    pub fn thin_out(&mut self, queue: &mut Queue) -> Result<()> {
        for start in self.bytes.clone().step_by(PAGE_SIZE) {
            if self.rng.u8(..4) != 0 {
                self.perform(&Step::Discard(start..start + PAGE), queue)?;
            }
        }
        Ok(())
    }

    /// Checks every byte.
    pub fn verify(&mut self, queue: &mut Queue) -> Result<()> {
        self.perform(&Step::Read(self.bytes.clone()), queue)
    }

    fn write(&mut self, range: &Range<u64>, seed: u64, queue: &mut Queue) -> Result<()> {
        let len = (range.end - range.start) as usize;
        let data = &pages::mixed(seed, len.div_ceil(PAGE_SIZE))[..len];
        queue.write(range.start, data)?;
        let contents = data.as_chunks().0.iter().copied();
        self.sectors.extend(sectors(range).zip(contents));
        Ok(())
    }

    fn check(&self, range: &Range<u64>, queue: &mut Queue) -> Result<()> {
        let sector = |offset| *self.sectors.get(&offset).unwrap_or(&[0; SECTOR]);
        let expected: Vec<_> = sectors(range).map(sector).collect();
        let expected = expected.as_flattened();
        pages::compare(&queue.read(range.start, expected.len())?, expected)
    }

    fn forget(&mut self, range: &Range<u64>) {
        for offset in sectors(range) {
            self.sectors.remove(&offset);
        }
    }
}

fn sectors(range: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    range.clone().step_by(SECTOR)
}
