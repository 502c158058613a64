//! What commands print. Data goes to stdout, and messages to stderr.

use std::fmt::{self, Display};
use std::io::{self, Write};

use serde::Serialize;

/// Writes a line of data. Unlike `println!`, it does not panic when the reader has gone.
pub(crate) fn line(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Writes a message for people. Nothing fails for want of one.
pub(crate) fn message(text: impl Display) {
    let _ = writeln!(io::stderr().lock(), "{text}");
}

/// Users' text without the control characters that would steer a terminal.
pub(crate) fn plain(text: impl Display) -> String {
    text.to_string().replace(char::is_control, " ")
}

/// Rows in aligned columns.
#[derive(Default)]
pub(crate) struct Table(Vec<Vec<String>>);

impl Table {
    pub(crate) fn new<const COLUMNS: usize>(headings: [&str; COLUMNS]) -> Self {
        Self(vec![headings.map(String::from).into()])
    }

    pub(crate) fn row<const COLUMNS: usize>(&mut self, cells: [&dyn Display; COLUMNS]) {
        self.0.push(cells.map(plain).into());
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column| {
            let cells = self.0.iter().filter_map(|row| row.get(column));
            cells.map(|cell: &String| cell.chars().count()).max().unwrap_or(0)
        };
        let widths: Vec<_> =
            (0..self.0.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
        let padded = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
            cells.collect::<String>().trim_end().to_owned()
        };
        f.write_str(&self.0.iter().map(padded).collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_are_aligned_and_cannot_steer_the_terminal() {
        let mut table = Table::new(["ID", "NOTE"]);
        table.row([&"Zoë", &"a\n\x1b[2Jb"]);
        assert_eq!(table.to_string(), "ID   NOTE\nZoë  a  [2Jb");
    }
}
