//! Finds and decodes the files to check, as kubectl would read them.

use super::document;
use crate::model::flags::scope_matches;
use anyhow::Context;
use std::collections::HashSet;
use std::io::Read;
use std::path::{Path, PathBuf};

const MAX_BYTES: u64 = 16 << 20;

/// The files to check, and notes on those that were skipped.
#[derive(Default)]
pub struct Selection {
    /// Each file, and whether the user named it rather than its directory.
    pub files: Vec<(PathBuf, bool)>,
    pub notes: Vec<String>,
    /// The patches that the kustomizations found so far name. They are not whole manifests.
    patches: HashSet<PathBuf>,
}

impl Selection {
    /// Selects the files at `paths`. A directory stands for the manifests below it.
    pub fn of(paths: &[PathBuf], excluded: &[String]) -> anyhow::Result<Self> {
        let mut selection = Self::default();
        for path in paths {
            if path.is_dir() {
                selection.walk(path, excluded)?;
            } else {
                selection.files.push((path.clone(), true));
            }
        }
        // Patches are skipped last, because a kustomization can name one in a directory that was walked before it.
        for (path, is_named) in std::mem::take(&mut selection.files) {
            if !is_named
                && path
                    .canonicalize()
                    .is_ok_and(|path| selection.patches.contains(&path))
            {
                selection.skip(
                    &path,
                    "it is a kustomize patch; check what `kubectl kustomize` prints",
                );
            } else {
                selection.files.push((path, is_named));
            }
        }
        Ok(selection)
    }

    pub fn skip(&mut self, path: &Path, why: &str) {
        self.notes
            .push(format!("{} was skipped: {why}", path.display()));
    }

    fn walk(&mut self, directory: &Path, excluded: &[String]) -> anyhow::Result<()> {
        let entries = std::fs::read_dir(directory).and_then(Iterator::collect);
        let mut entries: Vec<std::fs::DirEntry> =
            entries.with_context(|| format!("cannot read {}", directory.display()))?;
        entries.sort_by_key(std::fs::DirEntry::file_name);
        for entry in entries {
            let path = entry.path();
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_manifest = path.extension().is_some_and(|found| {
                ["yaml", "yml", "json"]
                    .iter()
                    .any(|known| found.eq_ignore_ascii_case(known))
            });
            if ["kustomization.yaml", "kustomization.yml", "Kustomization"].contains(&&*name) {
                self.patches.extend(
                    patches_of(&path)
                        .iter()
                        .filter_map(|patch| directory.join(patch).canonicalize().ok()),
                );
            }
            if name == ".git" || !(path.is_dir() || is_manifest) || is_excluded(&path, excluded) {
                continue;
            }
            if name.starts_with('.') {
                self.skip(&path, "it is hidden; name it to check it");
            } else if !path.is_dir() {
                self.files.extend(path.is_file().then_some((path, false)));
            } else if entry.file_type()?.is_symlink() {
                self.skip(&path, "it is a link to a directory; name it to check it");
            } else if name == "templates" && directory.join("Chart.yaml").is_file() {
                self.skip(
                    &path,
                    "it holds Helm templates; check what `helm template` prints",
                );
            } else {
                self.walk(&path, excluded)?;
            }
        }
        Ok(())
    }
}

/// True if a pattern matches the end of the path, from any of its slashes on.
fn is_excluded(path: &Path, patterns: &[String]) -> bool {
    let path = format!("/{}", path.to_string_lossy());
    patterns.iter().any(|pattern| {
        scope_matches(
            &format!("*/{}", pattern.trim_start_matches("./").trim_matches('/')),
            &path,
        )
    })
}

fn patches_of(kustomization: &Path) -> Vec<String> {
    let text = read(kustomization)
        .ok()
        .and_then(|bytes| decode(&bytes).ok());
    let documents = text
        .and_then(|text| document::parse(&text).ok())
        .unwrap_or_default();
    let kustomization = documents
        .first()
        .map(document::Node::to_json)
        .unwrap_or_default();
    let lists = ["patches", "patchesStrategicMerge", "patchesJson6902"]
        .into_iter()
        .filter_map(|field| kustomization[field].as_array());
    lists
        .flatten()
        .filter_map(|patch| patch.as_str().or(patch["path"].as_str()))
        .map(String::from)
        .collect()
}

pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let failed = || format!("cannot read {}", path.display());
    let source: Box<dyn Read> = if path == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path).with_context(failed)?)
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)
        .with_context(failed)?;
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, or returns an error with its line number.
pub fn decode(bytes: &[u8]) -> Result<String, (u64, String)> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err((1, "the input is larger than 16 MiB; split it".into()));
    }
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err((1, "the file is UTF-32; save it as UTF-8".into()));
        }
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.into()).map_err(|error| {
            let line = bytes
                .iter()
                .take(error.utf8_error().valid_up_to())
                .filter(|byte| **byte == b'\n')
                .count() as u64
                + 1;
            (
                line,
                "this line is not UTF-8 or UTF-16; save the file as UTF-8".into(),
            )
        })?,
    };
    // Files that were concatenated can have a byte-order mark in the middle.
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace("\n\u{feff}", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, (u64, String)> {
    let (pairs, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).ok_or_else(|| {
        (
            1,
            "the file looks like UTF-16, but is broken; save it as UTF-8".into(),
        )
    })
}
