//! `glff relay` beside the least server that gives the same bytes.

use crate::machine::{own_memory, peak_resident, pinned_alone};
use crate::report::{Report, Samples};
use crate::{Options, load, sibling};
use serde_json::json;
use std::{net::TcpStream, process::Command};
use testbed::gitlab::{INSTANCE_ID, PROJECT, TOKEN};
use testbed::{GitLab, Process, Scratch, free_port, run, wait_until};

const FLAGS: usize = 200;
const CONNECTIONS: usize = 100;

fn unleash_json() -> String {
    let gitlab = GitLab::start();
    for n in 0..FLAGS {
        let parameters =
            json!({"rollout": (n % 100).to_string(), "groupId": "default", "stickiness": "userId"});
        gitlab.set_strategy(&format!("feature_flag_{n}"), "flexibleRollout", parameters);
    }
    let line = format!(
        "env --url {} --project {PROJECT} -e dev -o unleash",
        gitlab.url
    );
    let printed = run(
        Command::new(sibling("glff"))
            .args(line.split(' '))
            .env("GITLAB_TOKEN", TOKEN),
        "",
    )
    .ok();
    // As compact as in a Secret.
    serde_json::from_str::<serde_json::Value>(&printed)
        .unwrap()
        .to_string()
}

pub fn measure(options: &Options, report: &mut Report) {
    eprintln!("The relay");
    let files = Scratch::default();
    let file = files.write("unleash.json", unleash_json());
    let ports = [free_port(), free_port()];
    let servers = [
        pinned_alone(sibling("relay_floor"))
            .env("FILE", &file)
            .env("PORT", ports[0].to_string()),
        pinned_alone(sibling("glff"))
            .args([
                "relay",
                "--listen",
                &format!("127.0.0.1:{}", ports[1]),
                "--file",
            ])
            .arg(&file)
            .env("GLFF_INSTANCE_ID", INSTANCE_ID),
    ]
    .map(Process::spawn);
    wait_until("the servers", || {
        ports
            .iter()
            .all(|port| TcpStream::connect(("127.0.0.1", *port)).is_ok())
    });

    // With a tag that is out of date, so that each poll gets the whole file.
    let poll = format!(
        "GET /client/features HTTP/1.1\r\nhost: relay\r\nunleash-appname: dev\r\nunleash-instanceid: {INSTANCE_ID}\r\nif-none-match: \"{}\"\r\n\r\n",
        "0".repeat(43)
    );
    let loads = [0, 1].map(|at| (ports[at], servers[at].id()));
    let round = |_| {
        let costs = load::cpu_for_an_answer(&loads, |&(port, process), span| {
            load::saturate_plain(port, process, &poll, CONNECTIONS, span)
        });
        costs[1] / costs[0]
    };
    let ratios = (0..options.rounds).map(round).collect();
    report.figure(
        "CPU for a poll of the relay, against the floor",
        Samples(ratios),
        " ×",
    );
    report.figure(
        "The relay's peak memory, with 200 flags and 100 connections",
        Samples(vec![peak_resident(servers[1].id())]),
        " MiB",
    );
    report.note(&format!(
        "Of the relay's memory, {:.1} MiB is its own.",
        own_memory(servers[1].id())
    ));
}
