//! Writes to a terminal or a pipe. Text from outside is escaped here, and a closed pipe is no error.

use crate::text::printable;
use serde_json::Value;
use std::io::{ErrorKind, IsTerminal, Write};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush())
    {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn message(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", printable(line));
}

pub fn json(value: &Value) -> anyhow::Result<()> {
    // serde_json escapes only the first 32 control characters, and terminals obey others too.
    let escape = |c: char| {
        if c != '\n' && crate::text::steers_terminal(c) {
            format!("\\u{:04x}", u32::from(c))
        } else {
            c.into()
        }
    };
    print(
        &format!("{value:#}\n")
            .chars()
            .map(escape)
            .collect::<String>(),
    )
}

pub fn yaml(documents: &[Value]) -> anyhow::Result<String> {
    documents
        .iter()
        .map(|document| Ok(format!("---\n{}", serde_saphyr::to_string(document)?)))
        .collect()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Colour {
    Plain = 0,
    Bold = 1,
    Dim = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
}

pub struct Cell(String, Colour);

pub fn cell(text: impl AsRef<str>, colour: Colour) -> Cell {
    Cell(printable(text.as_ref()), colour)
}

pub fn plain(text: impl AsRef<str>) -> Cell {
    cell(text, Colour::Plain)
}

pub fn header<'a>(titles: impl IntoIterator<Item = &'a str>) -> Vec<Cell> {
    titles
        .into_iter()
        .map(|title| cell(title, Colour::Bold))
        .collect()
}

pub fn table(rows: &[Vec<Cell>]) -> String {
    let coloured = std::io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.0.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(width)
        .collect();
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().zip(&widths).map(|(Cell(text, colour), width)| {
            let padding = " ".repeat(width - text.chars().count() + 2);
            if coloured && *colour != Colour::Plain {
                format!("\x1b[{}m{text}\x1b[0m{padding}", *colour as u8)
            } else {
                format!("{text}{padding}")
            }
        });
        text.push_str(cells.collect::<String>().trim_end());
        text.push('\n');
    }
    text
}
