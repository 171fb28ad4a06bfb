//! The daemon as a front end sees it, through its socket and with no VM.

mod lifecycle;
mod requests;
mod storage;
