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
/// A spreadsheet runs a cell that starts with one of these. The apostrophe that prevents it is
/// among them, so that a cell which really starts with one comes back whole.
const FORMULA_STARTS: [char; 9] = ['=', '+', '-', '@', '＝', '＋', '－', '＠', '\''];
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
            batch.add(line, feature(&columns, &cells))?;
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
    let guard = if text.starts_with(FORMULA_STARTS) { "'" } else { "" };
    match text.contains(SEPARATORS) || text.contains(['"', '\n']) {
        true => format!("\"{guard}{}\"", text.replace('"', "\"\"")),
        false => format!("{guard}{text}"),
    }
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
            names::give_position(&keys).then_some((header, rows))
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
    let is = |keys: &[&str], index: usize| keys.contains(&Fields::key(&header[index]).as_str());
    if (0..header.len()).any(|index| is(names::TRIAGE, index)) {
        return columns;
    }
    let holds_triage = |index: usize| {
        let is_triage =
            |cell: &String| cell.parse().is_ok_and(|triage: Triage| triage != Triage::Unknown);
        rows.clone().flatten().find(|(_, cells)| cells.get(index).is_some_and(is_triage))
    };
    for index in (0..header.len()).filter(|index| is(names::PERHAPS_TRIAGE, *index)) {
        if let Some((line, _)) = holds_triage(index) {
            batch.notice(
                line,
                format!("the column {} was read as the triage", quote(&header[index])),
            );
            columns[index] = "triage".into();
        }
    }
    columns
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
    if columns.iter().skip(has).any(|name| names::TRIAGE.contains(&Fields::key(name).as_str())) {
        return Err(invalid!("the row ends after {has} of {needs} cells, before its triage"));
    }
    let mut fields = Fields::default();
    for (column, cell) in columns.iter().zip(cells) {
        let unguarded = cell.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA_STARTS));
        fields.push(column, unguarded.unwrap_or(cell));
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
