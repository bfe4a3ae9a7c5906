//! Finds and decodes the files to check, as kubectl would read them.

use anyhow::Context;
use std::io::Read;
use std::path::{Path, PathBuf};

const MAX_BYTES: u64 = 16 << 20;

/// A directory stands for the manifests below it. Hidden entries, and links to directories, are passed over.
pub fn expand(path: &Path, files: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let entries = std::fs::read_dir(path).and_then(Iterator::collect);
    let mut entries: Vec<std::fs::DirEntry> =
        entries.with_context(|| format!("cannot read {}", path.display()))?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries
        .iter()
        .filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'))
    {
        let path = entry.path();
        let is_manifest = path.extension().is_some_and(|found| {
            ["yaml", "yml", "json"]
                .iter()
                .any(|known| found.eq_ignore_ascii_case(known))
        });
        if entry.file_type()?.is_dir() || (is_manifest && path.is_file()) {
            expand(&path, files)?;
        }
    }
    Ok(())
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

/// An error comes with its line.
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
    // Files that were joined have a byte-order mark in the middle.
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
