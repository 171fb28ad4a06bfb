//! Which file imports which, read from the source without compiling it.
//!
//! Every private `use` and every path is an import of the file that defines what it
//! names, whatever re-exports lie between. Tests, macro calls and attributes count. A
//! `mod x;` or a `pub use` is no import until the code names what it brings in.
//!
//! Types are not inferred, so calling a method or reading a field is no import.

mod cycles;
mod modules;
mod resolve;

pub use self::cycles::cycles;
pub use self::modules::Sources;
pub use self::resolve::{Crate, Import, Place, Target, crates};
