//! Tests that need the store's insides. The fuzz targets use the properties too.

pub mod copies;
pub mod properties;
#[cfg(test)]
mod races;
pub mod sandpit;
#[cfg(test)]
mod trimming;
