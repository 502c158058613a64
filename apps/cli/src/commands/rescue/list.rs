use muster_rescue::{Geometry, Notation, Position, Status, Triage};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::client::Target;
use crate::output::{self, Table};

/// How much of a note fits a row.
const NOTE_CHARACTERS_MAX: usize = 60;

#[derive(clap::Args)]
pub(in crate::commands) struct List {
    /// What to list
    #[arg(value_enum, default_value_t)]
    what: What,
    /// How to spell positions: dd, ddm, dms, utm, mgrs or usng
    #[arg(long, env = "MUSTER_NOTATION")]
    notation: Option<Notation>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum What {
    #[default]
    Survivors,
    Zones,
    Markers,
    Duplicates,
}

impl List {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let path = match (self.what, self.notation) {
            (What::Survivors, Some(notation)) => &format!("/v1/survivors?notation={notation}"),
            (What::Survivors, None) => "/v1/survivors",
            (What::Zones, _) => "/v1/zones",
            (What::Markers, _) => "/v1/markers",
            (What::Duplicates, _) => "/v1/duplicates",
        };
        let items: Vec<Value> = self.target.client()?.list(path)?;
        if self.target.json {
            return Ok(output::json(&json!({"total": items.len(), "items": items, "next": null}))?);
        }
        let notation = self.notation.unwrap_or_default();
        Ok(output::line(match self.what {
            What::Survivors => survivors(items, notation),
            What::Zones => columns(
                &items,
                ["id", "name", "priority", "status", "coverage", "assigned", "standing"],
            ),
            What::Markers => markers(&items, notation),
            What::Duplicates => columns(&items, ["survivor", "duplicate", "distance_m", "score"]),
        })?)
    }
}

fn survivors(mut items: Vec<Value>, notation: Notation) -> Table {
    items.sort_by_cached_key(|it| {
        (Status::deserialize(&it["status"]).ok(), Triage::deserialize(&it["triage"]).ok())
    });
    let mut table = Table::new(["ID", "TRIAGE", "STATUS", "POSITION", "BY", "SENT ON", "NOTE"]);
    for item in &items {
        let doubt = match (item["disputed"] == true, item["source"] == "sensor") {
            _ if item["distrusted"] == true => " (distrusted)",
            (true, _) => " (disputed)",
            (_, true) => " (sensor)",
            _ => "",
        };
        let position = Position::deserialize(item).map(|at| at.spell(notation)).unwrap_or_default();
        let sent = if item["has_left_node"] == true { "yes" } else { "not yet" };
        let [id, triage, status, by] =
            ["id", "triage", "status", "reported_by"].map(|key| cell(&item[key]));
        table.row([&id, &(triage + doubt), &status, &position, &by, &sent, &note(item)]);
    }
    table
}

fn markers(items: &[Value], notation: Notation) -> Table {
    let mut table = Table::new(["ID", "NAME", "POSITION", "NOTE"]);
    for item in items {
        let place = match Geometry::deserialize(&item["geometry"]) {
            Ok(Geometry::Point(position)) => position.spell(notation),
            _ => cell(&item["geometry"]["type"]),
        };
        table.row([&cell(&item["id"]), &cell(&item["name"]), &place, &note(item)]);
    }
    table
}

fn columns<const COLUMNS: usize>(items: &[Value], keys: [&str; COLUMNS]) -> Table {
    let mut table = Table::new(keys.map(str::to_uppercase).each_ref().map(String::as_str));
    for item in items {
        table.row(keys.map(|key| cell(&item[key])).each_ref().map(|cell| cell as _));
    }
    table
}

fn note(item: &Value) -> String {
    let note = item["note"].as_str().unwrap_or_default();
    match note.char_indices().nth(NOTE_CHARACTERS_MAX) {
        Some((end, _)) => format!("{}...", &note[..end]),
        None => note.to_owned(),
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => {
            items.iter().map(cell).collect::<Vec<_>>().join(",")
        }
        Value::Null | Value::Array(_) => "-".into(),
        other => other.to_string(),
    }
}
