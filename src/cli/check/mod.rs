//! `glff check`: the API server's and the webhook's verdicts, without a cluster.

mod document;
mod input;
mod judge;
mod kinds;
mod schema;

use super::options::{self, Rules};
use super::output::{self, Format};
use crate::text::printable;
use judge::{Judge, Manifest};
use serde::Serialize;
use serde_json::json;
use std::{path::PathBuf, process::ExitCode};

const NEEDS_A_CLUSTER: [&str; 6] = [
    "a store's allow and a namespace's labels, unless both are among the files",
    "Secrets and resources that exist already",
    "your access to a GitLabStore's Secrets",
    "the rules for updates",
    "whether the operator has a Prometheus",
    "GitLab's answer",
];

#[derive(clap::Args)]
pub struct Args {
    /// A file, a directory, or - for standard input. May be repeated. Up to 16 MiB each
    #[arg(long = "filename", short, required = true, num_args = 1.., value_name = "PATH")]
    files: Vec<PathBuf>,
    /// Files or directories to leave out of a directory, such as vendor or *.test.yaml. May be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// The namespace of manifests that name none
    #[arg(long, short, default_value = "default", value_parser = options::namespace)]
    namespace: String,
    /// Print the workloads as they would be injected. Findings then go to stderr
    #[arg(long)]
    render: bool,
    /// The output's format
    #[arg(long, short, value_enum, default_value = "text", value_name = "FORMAT")]
    output: Format,
    #[command(flatten)]
    rules: Rules,
}

#[derive(Serialize)]
struct Finding<'a> {
    file: &'a str,
    line: u64,
    field: String,
    message: String,
    denied: bool,
}

/// A file's name, and its documents or the line and the error at which parsing failed.
type File = (String, Result<Vec<document::Node>, (u64, String)>);

fn read_files(selection: &mut input::Selection) -> anyhow::Result<Vec<File>> {
    let mut files = Vec::new();
    for (path, is_named) in std::mem::take(&mut selection.files) {
        let name = if path == *"-" {
            "<stdin>".into()
        } else {
            path.display().to_string()
        };
        let text = input::decode(&input::read(&path)?);
        let documents = text
            .as_ref()
            .map_err(Clone::clone)
            .and_then(|text| document::parse(text));
        if documents.is_err() && !is_named && text.is_ok_and(|text| !text.contains("apiVersion")) {
            selection.skip(&path, "it is neither valid YAML nor a manifest");
        } else {
            files.push((name, documents));
        }
    }
    Ok(files)
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let operator = args.rules.operator_config()?;
    let mut selection = input::Selection::of(&args.files, &args.exclude)?;
    let files = read_files(&mut selection)?;
    for note in &selection.notes {
        output::message(&printable(&format!("note: {note}")));
    }

    let mut manifests = Vec::new();
    let mut findings = Vec::new();
    let mut workloads = Vec::new();
    let mut checked = 0;
    for (file, documents) in &files {
        match documents {
            Ok(documents) => {
                for node in documents.iter() {
                    Manifest::collect(file, node, &mut manifests);
                }
            }
            Err((line, message)) => findings.push(Finding {
                file,
                line: *line,
                field: "input".into(),
                message: message.clone(),
                denied: true,
            }),
        }
    }
    anyhow::ensure!(
        !findings.is_empty() || manifests.iter().any(|manifest| !manifest.node.is_null()),
        "no document was found; check the path, or the command that was to print them"
    );
    let judge = Judge::new(&manifests, &args.namespace, &operator);
    for manifest in &manifests {
        let finding = |field: String, message, denied| Finding {
            file: manifest.file,
            line: manifest.node.line_of(&field),
            field,
            message,
            denied,
        };
        // A repeated `kind` gets a warning whatever its last value is, as the manifest that it hides may be ours.
        if manifest
            .node
            .get("kind")
            .is_some_and(|kind| kind.is_repeated)
        {
            let message =
                "this key is repeated, so only the last manifest counts; put --- between them";
            findings.push(finding("kind".into(), message.into(), false));
        }
        let Some(verdict) = judge.verdict(manifest) else {
            continue;
        };
        for error in verdict.findings.errors {
            findings.push(finding(error.field, error.message, true));
        }
        for warning in verdict.findings.warnings {
            findings.push(finding(warning.field, warning.message, false));
        }
        if args.render {
            workloads.extend(verdict.injected);
        }
        checked += 1;
    }
    findings.sort_by_key(|finding| (finding.file, finding.line));

    let faults = findings.iter().filter(|finding| finding.denied).count();
    if args.output == Format::Json {
        let mut report = json!({"allowed": faults == 0, "checked": checked, "findings": findings, "needsCluster": NEEDS_A_CLUSTER});
        if args.render {
            report["workloads"] = workloads.into();
        }
        output::json(&report)?;
    } else {
        output::print(&output::yaml(&workloads)?)?;
        for Finding {
            file,
            line,
            field,
            message,
            denied,
        } in &findings
        {
            let text = printable(&format!(
                "{file}:{line}: {field}: {}{message}",
                if *denied { "" } else { "warning: " }
            ));
            if args.render {
                output::message(&text)
            } else {
                output::print(&format!("{text}\n"))?
            }
        }
        let warnings = findings.len() - faults;
        let others = manifests.len() - checked;
        output::message(&format!(
            "checked: {checked}, of other kinds: {others}, faults: {faults}, warnings: {warnings}"
        ));
        output::message(&format!(
            "not checked without a cluster: {}",
            NEEDS_A_CLUSTER.join("; ")
        ));
    }
    Ok(if faults == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
