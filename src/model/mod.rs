//! Checked types. Nothing here does I/O or reads the clock.

pub mod alert;
pub mod config;
pub mod flags;
mod pool;
pub mod selector;
pub mod spec;
pub mod state;
pub mod workload;
