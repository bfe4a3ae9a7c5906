//! Imports run one way. `docs/architecture.md` has the tree.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use testbed::{read, repository};

/// Each may import only from those before it.
const LAYERS: [&str; 8] = [
    "text",
    "api",
    "model",
    "decide",
    "infra",
    "controllers",
    "server",
    "cli",
];
const PURE_LAYERS: [&str; 4] = ["text", "api", "model", "decide"];
const IO_AND_CLOCKS: [&str; 8] = [
    "async ",
    "tokio::",
    "reqwest::",
    "kube::",
    "std::fs",
    "std::env",
    "::now()",
    "tracing::",
];

type Module = Vec<String>;

/// Each module's code, without comments and tests.
fn modules_in(directory: &Path, parent: &[String]) -> Vec<(Module, String)> {
    let mut modules = Vec::new();
    for entry in std::fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = match name.as_str() {
            "main" | "testing" | "tests" | "simulation" | "reference" => continue,
            "mod" => parent.to_vec(),
            _ => [parent, &[name]].concat(),
        };
        if path.is_dir() {
            modules.extend(modules_in(&path, &module));
            continue;
        }
        let text = read(&path);
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines: Vec<_> = code
            .lines()
            .filter(|line| !line.trim().starts_with("//"))
            .collect();
        modules.push((module, lines.join("\n")));
    }
    modules
}

/// The paths that `text` starts with: one, or each of a list in braces.
fn paths_at(text: &str) -> Vec<String> {
    let end = text
        .find(|c: char| !c.is_alphanumeric() && !"_:".contains(c))
        .unwrap_or(text.len());
    let (stem, rest) = text.split_at(end);
    if !stem.ends_with("::") || !rest.starts_with('{') {
        return vec![stem.to_owned()];
    }
    let mut paths = Vec::new();
    let mut depth = 0;
    for (at, c) in rest.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        if depth == 0 {
            break;
        }
        let is_last_comma = rest[at + c.len_utf8()..].trim_start().starts_with('}');
        if depth == 1 && (c == ',' || c == '{') && !is_last_comma {
            paths.extend(
                paths_at(rest[at + 1..].trim_start())
                    .iter()
                    .map(|path| format!("{stem}{path}")),
            );
        }
    }
    paths
}

fn imports(module: &Module, code: &str) -> Vec<Module> {
    let starts = code
        .match_indices("crate::")
        .chain(code.match_indices("super::"));
    let mut imports = Vec::new();
    for (at, _) in starts.filter(|(at, _)| !code[..*at].ends_with("::")) {
        for path in paths_at(&code[at..]) {
            let mut import = module.clone();
            for segment in path.split("::") {
                match segment {
                    "crate" => import.clear(),
                    "super" => import.truncate(import.len() - 1),
                    name => import.push(name.to_owned()),
                }
            }
            imports.push(import);
        }
    }
    imports
}

#[test]
fn each_layer_imports_only_from_those_before_it() {
    let rank = |module: &Module| {
        LAYERS
            .iter()
            .position(|layer| *layer == module[0])
            .expect("an unknown layer")
    };
    let mut count = 0;
    for (module, code) in modules_in(&repository("src"), &[]) {
        for import in imports(&module, &code) {
            assert!(
                rank(&import) <= rank(&module),
                "{module:?} imports {import:?}"
            );
            count += 1;
        }
    }
    assert!(count > 500, "only {count} imports were found");
}

type Graph = BTreeMap<String, BTreeSet<String>>;

/// Who imports whom among the entries of one folder. An import of what is deeper counts for the entry that holds it.
fn graph_of(folder: &[String], modules: &[(Module, String)]) -> Graph {
    const ITSELF: &str = "mod.rs";
    let entry = |path: &Module| {
        let is_a_module = |name: &&String| {
            let wanted = [folder, std::slice::from_ref(name)].concat();
            modules.iter().any(|(module, _)| *module == wanted)
        };
        let name = path.strip_prefix(folder)?.first().filter(is_a_module);
        Some(name.map_or(ITSELF.to_owned(), String::clone))
    };
    let mut graph = Graph::new();
    for (module, code) in modules {
        let Some(from) = entry(module) else { continue };
        let imported = imports(module, code);
        let others = imported.iter().filter_map(entry).filter(|to| *to != from);
        graph.entry(from.clone()).or_default().extend(others);
    }
    graph.remove(ITSELF);
    // A `mod.rs` uses all of its folder. In `decide`, no entry may therefore reach another, or a shared type, through it.
    if folder.first().is_some_and(|layer| layer == "decide") {
        graph.insert(ITSELF.into(), graph.keys().cloned().collect());
    }
    graph
}

#[test]
fn the_modules_of_no_folder_form_a_cycle_at_any_depth() {
    let modules = modules_in(&repository("src"), &[]);
    let pass = graph_of(&["decide".into(), "workloads".into()], &modules);
    assert!(pass["delivery"].contains("state"));
    let cycles = modules.iter().filter_map(|(folder, _)| {
        let left = without_leaves(graph_of(folder, &modules));
        (!left.is_empty()).then(|| format!("{}: {:?}", folder.join("/"), left.keys()))
    });
    assert_eq!(
        cycles.collect::<Vec<_>>(),
        [""; 0],
        "a cycle runs through some of these"
    );
}

/// What is left is in a cycle, or imports one.
fn without_leaves(mut graph: Graph) -> Graph {
    let imports_nothing_left = |graph: &Graph| {
        let leaf = graph
            .iter()
            .find(|(_, imports)| imports.iter().all(|import| !graph.contains_key(import)));
        leaf.map(|(name, _)| name.clone())
    };
    while let Some(leaf) = imports_nothing_left(&graph) {
        graph.remove(&leaf);
    }
    graph
}

#[test]
fn deciding_code_does_no_io_and_reads_no_clock() {
    for (module, code) in modules_in(&repository("src"), &[]) {
        if PURE_LAYERS.contains(&module[0].as_str()) {
            let found: Vec<_> = IO_AND_CLOCKS
                .iter()
                .filter(|word| code.contains(**word))
                .collect();
            assert!(found.is_empty(), "{module:?} uses {found:?}");
        }
    }
}
