//! Comparing a library's public interface with the one that it had at a release.
//!
//! Each public item must keep its paths, signature, fields, variants, methods and traits,
//! auto traits included. A struct or enum that could be written out in full gains nothing,
//! and a new one must be `#[non_exhaustive]`. The same holds for a type that is reached only
//! through a signature or a field, except that it may be renamed.
//!
//! The values of constants are not compared, nor the auto traits of what an `async fn` or
//! an `impl Trait` returns. Renaming a generic parameter or a lifetime counts as a change.

mod compare;
mod library;

pub use self::compare::breaches;
pub use self::library::Library;
