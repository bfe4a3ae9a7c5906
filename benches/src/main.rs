//! `make bench`. `docs/performance.md` gives the method. It needs Linux, for `/proc` and `taskset`.

mod admission;
mod crowd;
mod fixtures;
mod history;
mod limits;
mod live;
mod load;
mod machine;
mod peers;
mod relay;
mod report;
mod rollouts;
mod scale;
mod watching;

use clap::Parser;
use std::path::PathBuf;

#[derive(Parser)]
pub struct Options {
    /// Run one part only. `limits` and `live` need root, so they run only when they are named, as `make bench-node` does
    #[arg(long, value_parser = ["admission", "crowd", "rollouts", "watching", "pods", "namespaces", "scale", "history", "relay", "limits", "live"])]
    only: Option<String>,
    /// How many rounds of each measurement to take, in turn
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The resources of the large cluster. The small one has a tenth as many
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..))]
    resources: u32,
    /// Where to draw the chart. Default: beside the binaries
    #[arg(long)]
    chart: Option<PathBuf>,
}

/// A program that was built beside this one.
fn sibling(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().with_file_name(name)
}

fn main() {
    let options = Options::parse();
    let mut report = report::Report::default();
    let runs = |part| options.only.as_deref().is_none_or(|only| only == part);
    if runs("admission") {
        admission::measure(&options, &mut report);
    }
    if runs("crowd") {
        crowd::measure(&mut report);
    }
    if runs("rollouts") {
        rollouts::measure(&mut report);
    }
    if runs("watching") {
        watching::rollouts(&mut report);
    }
    if runs("pods") {
        watching::memory(&mut report);
    }
    if runs("namespaces") {
        watching::listed_namespaces(&mut report);
    }
    if runs("scale") {
        scale::measure(&options, &mut report);
    }
    if runs("history") {
        history::measure(&options, &mut report);
    }
    if runs("relay") {
        relay::measure(&options, &mut report);
    }
    if options.only.as_deref() == Some("limits") {
        limits::measure(&mut report);
    }
    if options.only.as_deref() == Some("live") {
        live::measure(&mut report);
    }
    println!("\n{}\n\n{report}", machine::describe());
}
