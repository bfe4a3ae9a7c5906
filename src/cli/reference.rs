//! The files that are generated from the source.
//! These tests fail when one has drifted, and `make generate` rewrites them.

use super::{Cli, output};
use crate::api::{crds, names};
use clap::CommandFactory;
use serde_json::{Value, json};
use std::process::Command;
use testbed::{items, read, repository};

const CHART: &str = "deploy/charts/gitlab-feature-flags-operator";

fn expect(path: &str, contents: &str) {
    if std::env::var_os("GLFF_GENERATE").is_some() {
        std::fs::write(repository(path), contents).unwrap();
    }
    assert!(
        read(repository(path)) == contents,
        "{path} has drifted from its source; run `make generate`"
    );
}

/// A version number that follows one of these strings is ours, so it is kept up to date.
const BEFORE_OUR_VERSION: [&str; 8] = [
    "\nversion: ",
    "\nappVersion: ",
    "glff:",
    "glff, tag: \"",
    "image.tag=",
    "gitlab-feature-flags, version: ",
    "{,-operator}:",
    "refs/tags/v",
];

fn with_our_version(text: String, lead: &str) -> String {
    let replace = |(at, part): (usize, &str)| {
        let rest = part.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let version = if at > 0 && rest.len() < part.len() {
            env!("CARGO_PKG_VERSION")
        } else {
            return part.to_owned();
        };
        format!("{version}{rest}")
    };
    text.split(lead)
        .enumerate()
        .map(replace)
        .collect::<Vec<_>>()
        .join(lead)
}

fn expect_our_version_in(path: &std::path::Path) {
    if let Ok(entries) = std::fs::read_dir(path) {
        return entries.for_each(|entry| expect_our_version_in(&entry.unwrap().path()));
    }
    let text = read(path);
    let wanted = BEFORE_OUR_VERSION
        .into_iter()
        .fold(text.clone(), with_our_version);
    if wanted != text {
        expect(path.to_str().unwrap(), &wanted);
    }
}

#[test]
fn the_version_the_crds_and_install_yaml_follow_their_source() {
    for path in [
        "README.md",
        "docs/install.md",
        "docs/application-chart.md",
        "docs/gitlab-ci.md",
        "examples",
        "deploy/argocd",
        "deploy/charts",
        "deploy/example-chart",
        "deploy/flux",
    ] {
        expect_our_version_in(&repository(path));
    }
    expect(
        &format!("{CHART}/crds/crds.yaml"),
        &format!(
            "# Generated from src/api by `make generate`.\n{}",
            output::yaml(&crds::all()).unwrap()
        ),
    );
    let mut helm = Command::new(testbed::tools::helm());
    helm.args([
        "template",
        "glff",
        "--include-crds",
        "--kube-version=1.30.0",
        "--namespace",
        names::OPERATOR,
    ])
    .arg(repository(CHART));
    let head = format!(
        "# Generated from {CHART} by `make generate`.\napiVersion: v1\nkind: Namespace\nmetadata:\n  name: {}\n  labels:\n    pod-security.kubernetes.io/enforce: restricted\n",
        names::OPERATOR
    );
    let rendered = testbed::run(&mut helm, "").ok();
    let lines = rendered.lines().filter(|line| {
        !line.starts_with("# Source:") && !line.starts_with("# Generated") && !line.is_empty()
    });
    expect(
        "deploy/install.yaml",
        &(head
            + &lines
                .map(|line| format!("{line}\n"))
                .collect::<String>()
                .replace("---\n---\n", "---\n")),
    );
}

/// Turns a CRD's schema into plain JSON Schema, which also refuses the unknown fields that kubectl would.
fn for_editors(crd_schema: &Value) -> Value {
    let mut schema = json!({});
    for (key, value) in crd_schema.as_object().unwrap() {
        match key.as_str() {
            "properties" => {
                let fields = value.as_object().unwrap().iter();
                schema[key] = fields
                    .map(|(name, field)| (name.clone(), for_editors(field)))
                    .collect();
                schema["additionalProperties"] = false.into();
            }
            "items" | "additionalProperties" => schema[key] = for_editors(value),
            "x-kubernetes-int-or-string" => schema["type"] = json!(["integer", "string"]),
            // These two only let a selector's faults through to the webhook, which refuses them.
            "nullable" | "x-kubernetes-preserve-unknown-fields" => {}
            _ => schema[key] = value.clone(),
        }
    }
    schema
}

#[test]
fn the_schemas_for_editors_follow_the_crds() {
    for crd in crds::all() {
        let names = &crd["spec"]["names"];
        let mut schema = for_editors(crds::schema_in(&crd));
        schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
        schema["required"] = json!(["apiVersion", "kind", "metadata", "spec"]);
        let fields = &mut schema["properties"];
        fields["apiVersion"] = json!({"const": format!("{}/{}", names::GROUP, names::VERSION)});
        fields["kind"] = json!({"const": names["kind"]});
        fields["metadata"] = json!({"type": "object"});
        // Only the operator writes status.
        fields["status"] = json!({"type": "object"});
        let file = format!("{}_{}", names["singular"].as_str().unwrap(), names::VERSION);
        expect(
            &format!("deploy/schemas/{}/{file}.json", names::GROUP),
            &format!("{schema:#}\n"),
        );
    }
}

fn table_text(text: &str) -> String {
    let in_code = |(at, part): (usize, &str)| {
        if at % 2 == 1 {
            part.to_owned()
        } else {
            part.replace('<', "&lt;").replace('*', "\\*")
        }
    };
    text.replace('\n', " ")
        .replace('|', "\\|")
        .split('`')
        .enumerate()
        .map(in_code)
        .collect::<Vec<_>>()
        .join("`")
}

fn field_rows(path: &str, schema: &Value) -> String {
    let (path, schema) = schema
        .get("items")
        .map_or((path.to_owned(), schema), |items| {
            (format!("{path}[]"), items)
        });
    let row = |(name, field): (&String, &Value)| {
        let is_selector = name.ends_with("Selector");
        let kind = match (items(&field["enum"]), field["type"].as_str()) {
            _ if is_selector => "label selector".into(),
            ([], kind) => kind.unwrap_or("integer or string").to_owned(),
            (values, _) => values
                .iter()
                .filter_map(Value::as_str)
                .collect::<Vec<_>>()
                .join(", "),
        };
        let required =
            if items(&schema["required"]).contains(&name[..].into()) && path.starts_with("spec") {
                ", required"
            } else {
                ""
            };
        let path = format!("{path}.{name}");
        let description = table_text(field["description"].as_str().unwrap());
        format!(
            "| `{path}` | {kind}{required} | {description} |\n{}",
            if is_selector {
                String::new()
            } else {
                field_rows(&path, field)
            }
        )
    };
    schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(row)
        .collect()
}

#[test]
fn the_field_reference_follows_the_types() {
    let mut page =
        "# Field reference\n\nGenerated by `make generate`. `kubectl explain` gives the same text.\n".to_owned();
    for crd in crds::all() {
        let names = &crd["spec"]["names"];
        let schema = crds::schema_in(&crd);
        let [kind, short, description] = [
            &names["kind"],
            &names["shortNames"][0],
            &schema["description"],
        ]
        .map(|text| text.as_str().unwrap());
        let rows = ["spec", "status"]
            .map(|part| field_rows(part, &schema["properties"][part]))
            .concat();
        page += &format!(
            "\n## {kind}\n\n{description} Short name: `{short}`.\n\n| Field | Type | Meaning |\n|---|---|---|\n{rows}"
        );
    }
    expect("docs/fields.md", &page);
}

#[test]
fn the_command_reference_follows_the_options() {
    let mut page =
        "# Command reference\n\nGenerated by `make generate`. [The command line](cli.md) shows the commands in use.\n"
            .to_owned();
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    for command in cli.get_subcommands() {
        let example = command
            .get_after_help()
            .expect("each command has an example")
            .to_string()
            .replace("Example:\n  ", "");
        page += &format!(
            "\n## glff {}\n\n{}.\n\n```sh\n{example}\n```\n",
            command.get_name(),
            command.get_about().unwrap()
        );
        let row = |argument: &clap::Arg| {
            let flags = argument
                .get_short()
                .map(|short| format!("`-{short}`, "))
                .unwrap_or_default();
            let name = argument.get_long().map_or_else(
                || argument.get_id().as_str().to_uppercase(),
                |long| format!("--{long}"),
            );
            let code = |text: Option<&std::ffi::OsStr>| {
                text.map(|text| format!("`{}`", text.display()))
                    .unwrap_or_default()
            };
            let variable = code(argument.get_env());
            let default = code(
                argument
                    .get_default_values()
                    .first()
                    .map(|value| value.as_ref()),
            );
            let choices = crate::text::some_of(
                argument
                    .get_possible_values()
                    .iter()
                    .map(|value| value.get_name()),
                9,
            );
            let choices = if choices.is_empty() || !argument.get_action().takes_values() {
                String::new()
            } else {
                format!(": {choices}")
            };
            format!(
                "| {flags}`{name}` | {variable} | {default} | {}{choices} |\n",
                table_text(&argument.get_help().unwrap().to_string())
            )
        };
        let rows: String = command
            .get_arguments()
            .filter(|argument| argument.get_id() != "help")
            .map(row)
            .collect();
        if !rows.is_empty() {
            page +=
                &format!("\n| Option | Variable | Default | Meaning |\n|---|---|---|---|\n{rows}");
        }
    }
    expect("docs/commands.md", &page);
}

#[test]
fn the_chart_registers_and_permits_every_kind_of_the_table() {
    let installed = testbed::manifests::documents(&read(repository("deploy/install.yaml")));
    let first = |kind: &str| {
        installed
            .iter()
            .find(|object| object["kind"] == kind)
            .unwrap()
    };
    let hooked = items(&first("MutatingWebhookConfiguration")["webhooks"])
        .iter()
        .flat_map(|webhook| items(&webhook["rules"]));
    let rules: Vec<_> = hooked
        .chain(items(&first("ClusterRole")["rules"]))
        .collect();
    for kind in &crate::model::workload::KINDS {
        let own = rules.iter().filter(|rule| {
            rule["apiGroups"][0] == kind.group()
                && items(&rule["resources"]).contains(&kind.plural.into())
        });
        let found: Vec<_> = own
            .flat_map(|rule| [&rule["operations"], &rule["verbs"]])
            .flat_map(items)
            .collect();
        let needed: &[&str] = if kind.mutable {
            &["CREATE", "UPDATE", "list", "watch", "patch"]
        } else {
            &["CREATE", "UPDATE", "list"]
        };
        assert!(
            needed
                .iter()
                .all(|word| found.iter().any(|found| found == word)),
            "{}: {found:?}",
            kind.name
        );
    }
}
