//! `glff check` reads files as people have them, and agrees with the API server.

use crate::{SHARED, assert_has, glff, team};
use serde_json::{Value, json};
use testbed::manifests::{deployment, documents, env_from, merged};
use testbed::{Output, Scratch, read, repository, run};

const FAULTY: &str = "\
# Café flags
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: portal-dev
spec:
  storeRef: {name: icvr}
  gitlabProjectId: 1217
  refreshInterval: soon  # a fault
  flags:
    - &beta {name: new_ui, stage: Beta}
    - {<<: *beta, name: old_ui, stgae: GA}
";

fn check(input: impl AsRef<[u8]>) -> Output {
    run(&mut glff("check -f -"), input)
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(bytes)
        .collect()
}

#[test]
fn every_way_of_saving_a_file_gives_the_clean_files_result() {
    let clean = check(FAULTY);
    assert_eq!((clean.code, clean.stdout.lines().count()), (Some(1), 2));
    assert_has(
        &clean.stdout,
        &[
            "<stdin>:9: spec.refreshInterval: Invalid value: \"soon\"",
            "<stdin>:12: spec.flags[1].stgae: ",
            "stage",
        ],
    );
    assert_has(&clean.stderr, &["not checked without a cluster"]);
    let windows = FAULTY.replace('\n', "\r\n");
    let saved = [
        format!("\u{feff}{windows}").into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(FAULTY, u16::to_be_bytes),
        FAULTY.trim_end().into(),
        format!(
            "{FAULTY}---\n# Source: empty.yaml\n---\n{}\n...\n",
            deployment("web")
        )
        .into(),
    ];
    saved
        .iter()
        .for_each(|bytes: &Vec<u8>| assert_eq!(check(bytes).stdout, clean.stdout));

    let resource = documents(FAULTY).remove(0);
    for text in [
        format!("{resource:#}"),
        format!("{resource}\n{}", deployment("web")),
        json!({"kind": "List", "items": [resource]}).to_string(),
    ] {
        let fields: Vec<_> = check(&text)
            .stdout
            .lines()
            .map(|line| line.split(": ").nth(1).unwrap().to_owned())
            .collect();
        assert!(
            fields.len() == 2 && fields.iter().all(|field| clean.stdout.contains(field)),
            "{text}: {fields:?}"
        );
    }
    let directory = Scratch::default();
    for name in ["base/flags.YML", "notes.txt", ".git/old.yaml"].iter() {
        directory.write(name, FAULTY);
    }
    let report = run(glff("check -o json -f").arg(directory.path("")), "").stdout;
    assert_eq!(
        serde_json::from_str::<Value>(&report).unwrap()["findings"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
}

#[test]
fn what_cannot_be_read_is_refused_with_its_cause() {
    let bomb = (1..12).fold("a0: &a0 [x]\n".to_owned(), |text, n| {
        format!(
            "{text}a{n}: &a{n} [{}]\n",
            format!("*a{},", n - 1).repeat(9)
        )
    });
    let inputs: [(Vec<u8>, _); 7] = [
        (bomb.into(), "alias"),
        ("#".repeat(17 << 20).into(), "16 MiB"),
        ("[".repeat(100_000).into(), "input: "),
        (
            b"# a\n# caf\xe9\n".into(),
            ":2: input: this line is not UTF-8",
        ),
        (FAULTY.replace("  name", "\tname").into(), ":5: input: "),
        (
            FAULTY.replace("kind: ", "kind:\u{a0}").into(),
            "no-break space",
        ),
        (
            format!("{FAULTY}  gitlabProjectId: 2\n").into(),
            "gitlabProjectId",
        ),
    ];
    for (input, cause) in inputs {
        let output = check(input);
        assert!(
            output.code == Some(1) && output.stdout.contains(cause),
            "{cause}: {output:?}"
        );
    }
    assert_eq!(run(&mut glff("check -f absent.yaml"), "").code, Some(2));
}

#[test]
fn render_prints_the_workloads_as_injected() {
    let rendered = documents(&run(&mut glff("check --render -f examples/portal.yaml"), "").ok());
    assert_eq!(
        rendered.iter().map(env_from).collect::<Vec<_>>(),
        ["portal-secrets"]
    );
}

#[test]
fn check_and_the_api_server_agree() {
    let team = team();
    let verdicts = |text: &str| {
        let cluster = SHARED.0.kubectl(
            &["apply", "--dry-run=server", "-n", &team.name, "-f", "-"],
            text,
        );
        let offline = run(
            &mut glff(&format!(
                "check --min-refresh-interval 200ms -n {} -f -",
                team.name
            )),
            text,
        );
        assert_eq!(
            cluster.code, offline.code,
            "{text}\n{cluster:?}\n{offline:?}"
        );
        offline.code == Some(0)
    };
    let examples = std::fs::read_dir(repository("examples"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let examples: Vec<_> = examples
        .filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "yaml")
        })
        .collect();
    assert!(examples.len() >= 3 && examples.iter().all(|path| verdicts(&read(path))));

    let resource = |lines: &str| {
        format!(
            "apiVersion: icvr.xyz/v1alpha1\nkind: GitLabFeatureFlags\nmetadata: {{name: ff}}\nspec:\n  storeRef: {{name: a}}\n  {lines}\n"
        )
    };
    let with_project = |line: &str| resource(&format!("gitlabProjectId: 1\n  {line}"));
    let good = [
        "suspend: yes",
        "environmentScope: null",
        "inject: {podSelector: {}}",
        "flags: []",
    ];
    assert!(good.map(with_project).iter().all(|text| verdicts(text)));
    let bad = [
        "refreshInteval: 5m",
        "refreshInterval: 300",
        "refreshInterval: 25h",
        "suspend: 'true'",
        "environmentScope: no",
        "targetSecretName: Upper",
        "partialRollouts: enabled",
        "inject: {podSelector: {matchLabels: {version: 1.0}}}",
        "inject: {podSelector: {app: portal}}",
        "inject: {containers: web}",
        "reload: {maxConcurrent: 0}",
        "flags: [{stage: Beta}]",
        "flags: [{name: ab, versions: [{since: 1.4, stage: Beta}]}]",
        "gates: [{name: ab, value: true}]",
    ];
    let store = |spec: Value| {
        let spec = merged(
            json!({"url": "https://gitlab.example.com", "auth": {"secretRef": {"name": "a"}}}),
            spec,
        );
        json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabStore", "metadata": {"name": "a"}, "spec": spec})
            .to_string()
    };
    let others = [
        resource("suspend: false"),
        resource("gitlabProjectId: 1.5"),
        resource("gitlabProjectId: a/../b"),
        with_project("").replace("name: ff", "name: Flags"),
        with_project("").replace("v1alpha1", "v1"),
        with_project("").replace("FeatureFlags", "FeatureFlag"),
        store(json!({"url": "http://gitlab.example.com"})),
        store(json!({"caBundle": "no PEM"})),
        store(json!({"allow": []})),
    ];
    for text in bad.map(with_project).iter().chain(&others) {
        assert!(!verdicts(text), "{text}");
    }
}

#[test]
fn every_manifest_in_the_manual_passes() {
    let pages = std::fs::read_dir(repository("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([repository("README.md")]);
    let mut checked = 0;
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        for block in read(&page)
            .split("```yaml\n")
            .skip(1)
            .filter_map(|rest| rest.split("```").next())
        {
            let output = run(&mut glff("check -o json -f -"), block);
            assert_eq!(output.code, Some(0), "{page:?}: {block}{}", output.stdout);
            checked += serde_json::from_str::<Value>(&output.stdout).unwrap()["checked"]
                .as_u64()
                .unwrap();
        }
    }
    assert!(checked >= 6, "{checked}");
}
