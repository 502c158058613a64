use std::time::Duration;

use serde_json::Value;

use crate::client::Target;
use crate::output::{Table, plain};

/// A node gives its status without waiting for anything.
pub(super) const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough of a digest to compare two by eye.
pub(super) const DIGEST_CHARS: usize = 12;

#[derive(clap::Args)]
pub(super) struct Status {
    #[command(flatten)]
    target: Target,
}

impl Status {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let status: Value = self.target.client()?.with_timeout(STATUS_TIMEOUT).get("/v1/status")?;
        self.target.print(&status, |status| {
            let parts = [overview(status), members(status), links(status), digests(status)];
            let warnings = items(&status["warnings"])
                .map(|it| format!("warning: {} ({})", text(&it["message"]), text(&it["code"])));
            let warnings = warnings.collect::<Vec<_>>().join("\n");
            let all = parts.iter().map(Table::to_string).chain([warnings]).collect::<Vec<_>>();
            all.join("\n\n").trim_end().to_owned()
        })
    }
}

fn overview(status: &Value) -> Table {
    let decisions = match (status["quorum"] == true, status["guarantee"] == "linearizable") {
        (true, true) => "final",
        (true, false) => "provisional",
        (false, _) => "NO QUORUM: reports are still taken, final decisions are not",
    };
    let cluster = &status["cluster"];
    let mut table = Table::default();
    table.row([
        &"Node",
        &format!("{} in region {}", text(&status["node"]), text(&status["region"])),
    ]);
    table.row([&"Leader", &text(&status["leader"])]);
    table.row([&"Decisions", &decisions]);
    table
        .row([&"Cluster", &format!("{}, led by {}", text(&cluster["id"]), text(&cluster["lead"]))]);
    table.row([&"Clock", &clock(&status["clock"])]);
    table
}

pub(super) fn clock(clock: &Value) -> String {
    if clock["dated"] != true {
        return "no node's clock has been set".to_owned();
    }
    // Through a whole number, so that no "-0.000" is shown.
    let offset = clock["offset_ms"].as_f64().unwrap_or(0.0).round() as i64 as f64 / 1000.0;
    format!("{offset:+.3} s from the mesh's time, which follows {}", text(&clock["source"]))
}

fn members(status: &Value) -> Table {
    let mut table = Table::new(["MEMBER", "STATE", "PHI", "REPUTATION", ""]);
    for member in items(&status["members"]) {
        let roles = [("node", "this node"), ("leader", "leader")].into_iter();
        let roles = roles.filter(|(key, _)| status[key] == member["name"]).map(|(_, role)| role);
        let votes = items(&status["voters"]).any(|voter| *voter == member["name"]);
        let roles = roles.chain(votes.then_some("voter"));
        let [phi, reputation] = ["phi", "reputation"]
            .map(|key| format!("{:.2}", member[key].as_f64().unwrap_or(f64::NAN)));
        let roles = roles.collect::<Vec<_>>().join(", ");
        table.row([&text(&member["name"]), &text(&member["state"]), &phi, &reputation, &roles]);
    }
    table
}

fn links(status: &Value) -> Table {
    let mut table = Table::new(["LINK", "SENT", "RECEIVED", "NEIGHBOURS"]);
    for link in items(&status["links"]) {
        let [sent, received] =
            ["bytes_sent", "bytes_received"].map(|key| size(link[key].as_u64().unwrap_or(0)));
        table.row([&text(&link["transport"]), &sent, &received, &text(&link["neighbours"])]);
        for (name, value) in link["details"].as_object().into_iter().flatten() {
            table.row([&"", &"", &"", &format!("{}: {}", name.replace('_', " "), text(value))]);
        }
    }
    table
}

fn digests(status: &Value) -> Table {
    let mut table = Table::new(["PRIORITY", "ENTRIES", "ONLY HERE", "DIGEST"]);
    for (priority, digest) in status["digests"].as_object().into_iter().flatten() {
        let [entries, unsent] =
            ["entries", "unsent"].map(|key| text(&status["sync"][key][priority]));
        table.row([priority, &entries, &unsent, &format!("{:.DIGEST_CHARS$}", text(digest))]);
    }
    table
}

pub(super) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => plain(text),
        Value::Array(all) if !all.is_empty() => all.iter().map(text).collect::<Vec<_>>().join(" "),
        Value::Object(all) if !all.is_empty() => {
            let pairs = all.iter().map(|(key, value)| format!("{} {}", plain(key), text(value)));
            pairs.collect::<Vec<_>>().join(", ")
        }
        Value::Null | Value::Array(_) | Value::Object(_) => "none".to_owned(),
        other => other.to_string(),
    }
}

pub(super) fn size(bytes: u64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    match units.into_iter().find(|(unit, _)| bytes >= *unit) {
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit as f64),
        None => format!("{bytes} B"),
    }
}
