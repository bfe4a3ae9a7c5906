//! The leader's loops. Each carries out what the module of the same name in `decide` says.

pub mod leader;
pub mod push;
pub mod secrets;
pub mod workloads;
