//! From a snapshot of one namespace to actions. Nothing here does I/O, and the time is passed in.
//!
//! The webhook, the controllers and the command line all call these functions, so they cannot disagree.

pub mod admission;
pub mod inject;
pub mod reach;
pub mod secrets;
pub mod workloads;
