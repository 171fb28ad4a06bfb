//! The error of all that an operator asks for.

/// Each error names its own cause, in one line.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
