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
    let inputs: [(Vec<u8>, _); 6] = [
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
fn a_slip_of_the_layout_is_named_and_gets_no_far_fetched_hint() {
    let resource = FAULTY.split("  refreshInterval").next().unwrap();
    let service = "apiVersion: v1\nkind: Service\nmetadata: {name: web}\nspec: {}\n";
    for (input, expected) in [
        (
            format!("{resource}{service}"),
            ":10: kind: warning: this key is repeated, so only the last manifest counts; put --- between",
        ),
        (
            format!("{resource}  inject:\n    onFailure: Revert\n"),
            "spec.inject.onFailure: unknown field; check its name and its indentation",
        ),
        (resource.replace("kind:", "Kind:"), "kind: Required value"),
    ] {
        assert_has(&check(input).stdout, &[expected]);
    }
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
fn check_takes_the_odd_files_that_kubectl_takes_and_refuses_what_the_cluster_refuses() {
    let team = team();
    let deployment = |label: &str, variable: &str| {
        format!(
            "apiVersion: apps/v1\nkind: Deployment\nmetadata:\n  name: web\nspec:\n  selector: {{matchLabels: {{app: web}}}}\n  template:\n    \
            metadata:\n      labels:\n        app: web\n        {label}\n    spec:\n      containers:\n      - name: web\n        image: web\n        \
            env:\n        - name: A\n          value: {variable}\n"
        )
    };
    let resource = |line: &str| {
        format!(
            "apiVersion: icvr.xyz/v1alpha1\nkind: GitLabFeatureFlags\nmetadata: {{name: ff}}\nspec:\n  storeRef: {{name: a}}\n  gitlabProjectId: 1\n  {line}\n"
        )
    };
    // Each with what `check` must say, and whether it is refused.
    let files = [
        (deployment("app: web", "a"), "", false),
        (deployment("sha: 1234e5678", "-1e999"), "", false),
        (deployment("a: \"b\"# c", "'é'# d"), "", false),
        (deployment("a: 2026-01-01", "1:30"), "", false),
        (deployment("a:", "~"), "", false),
        (deployment("a: !!str 1.4", "|\n            text"), "", false),
        (
            deployment("version: 1.4", "a"),
            "spec.template.metadata.labels.version: Invalid value",
            true,
        ),
        (deployment("sha: 12e3", "a"), "labels.sha", true),
        (deployment("a: on", "a"), "labels.a", true),
        (deployment("a: b", "8080"), "env[0].value", true),
        (deployment("a: b", ".inf"), "input", true),
        (deployment("a: b: c", "a"), "input", true),
        (
            resource("gitlabProjectId: 2"),
            ":7: spec.gitlabProjectId: warning: this key is repeated",
            false,
        ),
        (
            resource("gitlabProjectId: 2\n  refreshInterval: soon"),
            "spec.refreshInterval",
            true,
        ),
        (resource("flags: []# none"), "", false),
        (
            resource("inject: {podSelector: {matchLabels: {app: }}}"),
            "label \"app\" has none",
            true,
        ),
        (
            resource("inject: {podSelector: {app: portal}}"),
            "labels go under matchLabels",
            true,
        ),
    ];
    let ways: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
        |text| utf16(text.trim_end(), u16::to_be_bytes),
    ];
    let directory = Scratch::default();
    for (text, finding, is_refused) in files {
        for save in ways {
            let file = directory.write("odd.yaml", save(&text));
            let file = file.to_str().unwrap();
            let cluster = SHARED.0.kubectl(
                &["apply", "--dry-run=server", "-n", &team.name, "-f", file],
                "",
            );
            let offline = run(&mut glff(&format!("check -n {} -f {file}", team.name)), "");
            assert_eq!(
                [cluster.code, offline.code],
                [Some(is_refused.into()); 2],
                "{text}\n{cluster:?}\n{offline:?}"
            );
            assert_has(&offline.stdout, &[finding]);
        }
    }
}

#[test]
fn an_ordinary_repository_passes_with_a_note_for_what_was_skipped() {
    let repository = Scratch::default();
    let patch = "{apiVersion: icvr.xyz/v1alpha1, kind: GitLabFeatureFlags, metadata: {name: portal}, spec: {suspend: true}}";
    for (name, text) in [
        (
            "base/portal.yaml",
            &*read(testbed::repository("examples/portal.yaml")),
        ),
        ("chart/Chart.yaml", "{apiVersion: v2, name: app}"),
        (
            "chart/templates/flags.yaml",
            "apiVersion: {{ .Values.version }}\n{{- end }}",
        ),
        ("common/suspend.yaml", patch),
        ("overlay/older.yaml", patch),
        (
            "overlay/kustomization.yaml",
            "{patches: [{path: ../common/suspend.yaml}], patchesStrategicMerge: [older.yaml]}",
        ),
        ("tsconfig.json", "{\n// a comment\n\"a\": [1,]: }"),
        (".hidden/flags.yaml", FAULTY),
        ("vendor/flags.yaml", FAULTY),
        ("base/flags.test.yaml", FAULTY),
    ] {
        repository.write(name, text);
    }
    std::os::unix::fs::symlink("vendor", repository.path("linked")).unwrap();
    let checked = |line| run(glff(line).current_dir(repository.path("")), "");
    let passed = checked("check -f . --exclude vendor/ --exclude *.test.yaml");
    assert_eq!(passed.code, Some(0), "{passed:?}");
    assert_has(
        &passed.stderr,
        &[
            "Helm templates",
            "suspend.yaml was",
            "older.yaml was",
            ".hidden was",
            "linked was",
            "tsconfig.json was",
            "checked: 2",
        ],
    );
    assert_has(
        &checked("check -f .").stdout,
        &["vendor/flags.yaml:9", "flags.test.yaml:9"],
    );
    for nothing in ["", "# Source: none\n---\n"] {
        assert_has(&check(nothing).failed(), &["no document was found"]);
    }
}

#[test]
fn check_names_what_a_resource_reaches_and_what_it_misses() {
    let store = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabStore", "metadata": {"name": "own"}, "spec": {"url": "https://gitlab.example.com", "auth": {"secretRef": {"name": "a"}}}});
    let labelled = |app| json!({"podSelector": {"matchLabels": {"app": app}}});
    for (spec, warning) in [
        (
            json!({"inject": labelled("portal")}),
            "if they run without it already, this restarts Deployment/web",
        ),
        (
            json!({"inject": labelled("protal")}),
            "app=protal matches the Pod labels of no workload",
        ),
        (
            json!({"inject": merged(labelled("portal"), json!({"containers": ["wbe"]}))}),
            "container \"wbe\"; they have web",
        ),
        (
            json!({"storeRef": {"name": "own"}}),
            "set spec.storeRef.kind to GitLabStore",
        ),
    ] {
        let spec = merged(
            json!({"storeRef": {"name": "a"}, "gitlabProjectId": 1}),
            spec,
        );
        let resource = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabFeatureFlags", "metadata": {"name": "ff"}, "spec": spec});
        assert_has(
            &check(format!("{resource}\n{store}\n{}", deployment("web"))).ok(),
            &[warning],
        );
    }
}

#[test]
fn check_tells_of_no_restart_for_a_workload_that_names_its_resource() {
    let resource = FAULTY.split("  refreshInterval").next().unwrap();
    let annotations = json!({"gitlab-feature-flags.icvr.xyz/inject": "portal-dev"});
    let named = json!({"spec": {"template": {"metadata": {"annotations": annotations}}}});
    let input = format!("{resource}---\n{}", merged(deployment("web"), named));
    assert_eq!(check(input).ok(), "");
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
