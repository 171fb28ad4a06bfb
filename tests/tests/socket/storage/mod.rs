//! Where pages are kept, and the RAM and disk that they take.

mod cache;
mod estimate;
mod levels;
mod model;
mod pool;
mod rig;
mod slow_disk;
mod spill;
mod urgent_reads;
