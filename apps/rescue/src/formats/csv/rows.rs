//! Splits text into rows and cells.
//!
//! This is not the `csv` crate because that one reads on past a stray quote, which would silently
//! make the next rows part of one note.

use crate::Problem;

const COLUMNS_MAX: usize = 1024;

#[derive(Debug, Clone)]
pub(super) struct Rows<'a> {
    rest: &'a str,
    separator: char,
    line: usize,
}

impl<'a> Rows<'a> {
    /// The rows of `text`, which has Unix line ends and starts on `line`.
    pub(super) fn new(text: &'a str, separator: char, line: usize) -> Self {
        Self { rest: text, separator, line }
    }

    fn row(&mut self) -> Result<Vec<String>, String> {
        let mut cells = Vec::new();
        while cells.len() < COLUMNS_MAX {
            let quoted = self.rest.trim_start_matches(' ').strip_prefix('"');
            let inside = quoted.map(|rest| self.quoted(rest)).transpose()?;
            let (plain, rest) = self
                .rest
                .split_at(self.rest.find([self.separator, '\n']).unwrap_or(self.rest.len()));
            cells.push(match inside {
                Some(_) if !plain.trim().is_empty() => {
                    return Err("a quoted cell goes on after its closing quote; \
                                a quote inside a cell must be doubled"
                        .into());
                }
                inside => inside.as_deref().unwrap_or(plain).trim().to_owned(),
            });
            self.rest = rest.get(1..).unwrap_or_default();
            if !rest.starts_with(self.separator) {
                self.line += 1;
                return Ok(cells);
            }
        }
        Err(format!("a row may have at most {COLUMNS_MAX} cells"))
    }

    fn quoted(&mut self, mut rest: &'a str) -> Result<String, String> {
        let mut cell = String::new();
        loop {
            let (part, after) = rest.split_once('"').ok_or("a quote opens and never closes")?;
            cell.push_str(part);
            let Some(after) = after.strip_prefix('"') else {
                self.line += cell.matches('\n').count();
                self.rest = after;
                return Ok(cell);
            };
            cell.push('"');
            rest = after;
        }
    }
}

impl Iterator for Rows<'_> {
    /// The line on which a row starts, and its cells.
    type Item = Result<(usize, Vec<String>), Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.line;
        let row = (!self.rest.is_empty()).then(|| self.row())?;
        Some(row.map(|cells| (line, cells)).map_err(|cause| {
            self.rest = "";
            Problem::at(line, cause)
        }))
    }
}
