//! Tables, as spreadsheets in any country save them.

mod rows;

use rows::Rows;

use super::{Feature, Fields};
use crate::error::invalid;
use crate::import::{Batch, names};
use crate::text::{fold, may_have_thousands, quote};
use crate::{Geometry, Invalid, Notation, Problem, Triage};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines of titles may stand above the header.
const TITLE_LINES_MAX: usize = 50;
/// A spreadsheet runs a cell that starts with one of these, or has one behind a quote. The
/// apostrophe that prevents it is among them, so that a cell which starts with one comes back whole.
const FORMULA_STARTS: [char; 10] = ['"', '=', '+', '-', '@', '＝', '＋', '－', '＠', '\''];
/// Where a spreadsheet that expects another separator starts a new cell, whatever our quotes say.
const CELL_BREAKS: [char; 3] = [';', '\t', '\n'];
const TOTALS: [&str; 7] = ["total", "totals", "grandtotal", "subtotal", "sum", "average", "count"];
const COLUMNS: [&str; 8] = [
    "triage",
    "status",
    "source",
    "confidence",
    "uncertainty_m",
    "note",
    "reported_by",
    "reported_at",
];

pub(super) fn read(text: &str, batch: &mut Batch<'_>) -> Result<(), Problem> {
    let (header, rows) = find_header(text, batch)?;
    let columns = name_columns(&header, &rows, batch);
    let has_triage = columns.iter().any(|name| is_triage_column(name));
    for row in rows {
        let (line, cells) = row?;
        let filled = cells.iter().filter(|cell| !cell.is_empty()).count();
        if cells == header {
            batch.notice(line, "a repeated header was skipped");
        } else if filled == 1 && cells[0].starts_with('#') {
            batch.notice(line, "a comment was skipped");
        } else if is_total(&cells) {
            batch.notice(line, "a row of totals was skipped");
        } else if filled > 0 {
            let mut feature = feature(&columns, &cells);
            if let Ok(Feature { fields, .. }) = &mut feature
                && has_triage
                && names::TRIAGE.iter().chain(&["kind"]).all(|key| fields.get(key).is_none())
            {
                fields.push("triage", Triage::Unknown);
                batch.notice(line, "an empty triage was read as unknown");
            }
            batch.add(line, feature)?;
        }
    }
    Ok(())
}

pub(super) fn write(features: impl Iterator<Item = Feature>, notation: Option<Notation>) -> String {
    let spelled = if notation.is_some() { ",position" } else { "" };
    let mut out = format!("id,lat,lon,{}{spelled}\r\n", COLUMNS.join(","));
    for feature in features.filter(|feature| feature.fields.get("triage").is_some()) {
        let Geometry::Point(position) = feature.shape() else { continue };
        let mut cells =
            vec![cell(feature.field("id")), position.lat().to_string(), position.lon().to_string()];
        cells.extend(COLUMNS.map(|column| cell(feature.field(&Fields::key(column)))));
        cells.extend(notation.map(|notation| cell(&position.spell(notation))));
        out += &cells.join(",");
        out += "\r\n";
    }
    out
}

fn cell(text: &str) -> String {
    let guard = |part: &str| match part.starts_with(FORMULA_STARTS) {
        true => format!("'{part}"),
        false => part.to_owned(),
    };
    let text: String = text.split_inclusive(CELL_BREAKS).map(guard).collect();
    match text.contains(SEPARATORS) || text.contains(['"', '\n']) {
        true => format!("\"{}\"", text.replace('"', "\"\"")),
        false => text,
    }
}

fn unguarded(cell: &str) -> String {
    (cell.split_inclusive(CELL_BREAKS))
        .map(|part| {
            part.strip_prefix('\'').filter(|it| it.starts_with(FORMULA_STARTS)).unwrap_or(part)
        })
        .collect()
}

/// The first line that names a position, with whichever separator splits it most finely.
fn find_header<'a>(
    text: &'a str,
    batch: &mut Batch<'_>,
) -> Result<(Vec<String>, Rows<'a>), Problem> {
    let (mut rest, mut titles) = (text, Vec::new());
    for (number, line) in (1..=TITLE_LINES_MAX).zip(text.split_inclusive('\n')) {
        let headers = SEPARATORS.into_iter().filter_map(|separator| {
            let mut rows = Rows::new(rest, separator, number);
            let (_, header) = rows.next()?.ok()?;
            let keys: Vec<_> = header.iter().map(|name| Fields::key(name)).collect();
            // As in `Location:,Antakya`.
            let is_caption = matches!(&header[..], [name, value, ..] if name.ends_with(':') && !value.ends_with(':'));
            (names::give_position(&keys) && !is_caption).then_some((header, rows))
        });
        if let Some(found) = headers.max_by_key(|(header, _)| header.len()) {
            titles
                .into_iter()
                .for_each(|(line, _)| batch.notice(line, "a line above the header was skipped"));
            return Ok(found);
        }
        if line.contains(char::is_alphanumeric) {
            titles.push((number, line.trim()));
        }
        rest = &rest[line.len()..];
    }
    let (line, first) = titles.first().copied().unwrap_or((1, ""));
    let cause = "no header names the position: it needs columns `lat` and `lon`, or `position`";
    Err(Problem::at(line, format!("{cause} (the file starts with {})", quote(first))))
}

/// The header, with a column such as `Priority` taken as the triage if it holds triage words.
fn name_columns(header: &[String], rows: &Rows<'_>, batch: &mut Batch<'_>) -> Vec<String> {
    let name = |(index, name): (usize, &String)| match name.is_empty() {
        true => format!("column {}", index + 1),
        false => name.clone(),
    };
    let mut columns: Vec<_> = header.iter().enumerate().map(name).collect();
    if header.iter().any(|name| is_triage_column(name)) {
        return columns;
    }
    let is_triage = |cell: &String| cell.parse().is_ok_and(|it: Triage| it != Triage::Unknown);
    let lines_with_triage = |index: usize| {
        let rows = rows.clone().flatten();
        let found = rows.filter(|(_, cells)| cells.get(index).is_some_and(is_triage));
        (index, found.map(|(line, _)| line).collect::<Vec<_>>())
    };
    // Of equally good columns, the first.
    let best = (0..header.len())
        .rev()
        .filter(|index| names::PERHAPS_TRIAGE.contains(&Fields::key(&header[*index]).as_str()))
        .map(lines_with_triage)
        .max_by_key(|(_, lines)| lines.len());
    if let Some((index, lines)) = best.filter(|(_, lines)| !lines.is_empty()) {
        let name = quote(&header[index]);
        batch.notice(lines[0], format!("the column {name} was read as the triage"));
        columns[index] = "triage".into();
    }
    columns
}

fn is_triage_column(name: &str) -> bool {
    names::TRIAGE.contains(&Fields::key(name).as_str())
}

/// A spreadsheet's last row may sum the latitudes too. A row with a triage is never one.
fn is_total(cells: &[String]) -> bool {
    let label = cells.iter().find(|cell| !cell.is_empty()).map(|cell| fold(cell));
    label.is_some_and(|label| TOTALS.contains(&&*label))
        && !cells.iter().any(|cell| cell.parse::<Triage>().is_ok())
}

fn feature(columns: &[String], cells: &[String]) -> Result<Feature, Invalid> {
    let (has, needs) = (cells.len(), columns.len());
    if cells.iter().skip(needs).any(|cell| !cell.is_empty()) {
        return Err(invalid!(
            "the row has {has} cells and the header {needs}; \
             a cell that holds the separator, such as a decimal comma, needs quotes"
        ));
    }
    if columns.iter().skip(has).any(|name| is_triage_column(name)) {
        return Err(invalid!("the row ends after {has} of {needs} cells, before its triage"));
    }
    let mut fields = Fields::default();
    for (column, cell) in columns.iter().zip(cells) {
        fields.push(column, unguarded(cell));
    }
    check_thousands(&fields, cells)?;
    let position =
        names::take_position(&mut fields)?.ok_or_else(|| invalid!("the row has no position"))?;
    Ok(Feature { geometry: Some(Geometry::Point(position)), fields })
}

/// Beside decimal commas, `1.500` is as likely to be 1,500 metres as one and a half.
fn check_thousands(fields: &Fields, cells: &[String]) -> Result<(), Invalid> {
    let has_decimal_comma =
        |cell: &String| cell.contains(',') && cell.replace(',', ".").parse::<f64>().is_ok();
    let distance = names::UNCERTAINTY.iter().find_map(|key| fields.get(key)).unwrap_or_default();
    if may_have_thousands(distance, '.') && cells.iter().any(has_decimal_comma) {
        let distance = quote(distance);
        return Err(invalid!("{distance} could have a decimal point or a thousands separator"));
    }
    Ok(())
}
