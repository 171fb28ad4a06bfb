//! What several tests share.

/// A VM's name with something for each language that it passes through.
pub const AWKWARD: &str = "../a \"b\" 'c' \\ <d>&,$(e)\n\x1b[2Jü";
