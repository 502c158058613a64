//! The node's status and counters, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use muster::node::Status;
use muster::plugin::MemberState::{Alive, Dead, Left, Suspect};

use super::openapi::{Operation, Output};
use super::{App, Routes, State};

/// These show from the start, because an alert misses the step from no value to the first.
const REFUSALS: [&str; 9] = [
    "connections_refused",
    "entries_from_revoked",
    "entries_refused",
    "entries_repeated",
    "frames_from_revoked",
    "frames_from_strangers",
    "frames_malformed",
    "frames_replayed",
    "frames_under_other_keys",
];

pub(super) fn routes() -> Routes {
    Routes::default().get("/metrics", "Figures for Prometheus.", metrics)
}

async fn metrics(State(app): State<App>) -> Metrics {
    let mut metrics = Metrics::default();
    metrics.status(&app.node.status());
    let mut counters = BTreeMap::from(REFUSALS.map(|name| (name, 0)));
    counters.extend(app.node.context().health().counters());
    for (name, count) in counters {
        let name =
            name.trim_end_matches("_total").replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let help = format!("Count of {} since the node started.", name.replace('_', " "));
        metrics.single(&format!("{name}_total"), &help, count);
    }
    metrics
}

#[derive(Default)]
struct Metrics(String);

impl Metrics {
    fn status(&mut self, status: &Status) {
        let leads = status.leader.as_ref() == Some(&status.node);
        self.single("quorum", "Whether decisions can be made from here.", u8::from(status.quorum));
        self.single("leader", "Whether this node leads its consensus group.", u8::from(leads));

        let states = [("alive", Alive), ("suspect", Suspect), ("dead", Dead), ("left", Left)];
        let members = states.map(|(name, state)| {
            (name, status.members.iter().filter(|member| member.state == state).count())
        });
        self.family("members", "Members in each state.", "state", members);
        let phi = status.members.iter().map(|member| (&*member.name, member.phi));
        self.family("member_phi", "How suspicious a member's silence is.", "member", phi);

        let entries = status.sync.entries.iter().map(|(priority, count)| (priority.name(), count));
        self.family("entries", "Entries that this node holds.", "priority", entries);
        let unsent = status.sync.unsent.iter().map(|(priority, count)| (priority.name(), count));
        self.family("unsent_entries", "Entries that only this node holds.", "priority", unsent);
        self.single("stored_bytes", "The size of all entries.", status.sync.bytes);
        let offset = status.clock.offset_ms / 1000.0;
        self.single("clock_offset_seconds", "This node's wall clock less mesh time.", offset);

        let links = || status.links.iter().map(|link| (&*link.transport, link));
        let neighbours = links().map(|(name, link)| (name, link.neighbours.len()));
        self.family("link_neighbours", "Nodes one hop away.", "transport", neighbours);
        let sent = links().map(|(name, link)| (name, link.bytes_sent));
        self.family("link_sent_bytes_total", "Bytes handed to a transport.", "transport", sent);
        let received = links().map(|(name, link)| (name, link.bytes_received));
        self.family("link_received_bytes_total", "Bytes from a transport.", "transport", received);

        let mut warnings = BTreeMap::<_, usize>::new();
        status.warnings.iter().for_each(|warning| *warnings.entry(warning.code).or_default() += 1);
        self.family("warnings", "Warnings that stand.", "code", warnings);
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.header(name, help);
        self.0 += &format!("muster_{name} {value}\n");
    }

    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'a str, impl Display)>,
    ) {
        self.header(name, help);
        for (text, value) in samples {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            self.0 += &format!("muster_{name}{{{label}=\"{text}\"}} {value}\n");
        }
    }

    fn header(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP muster_{name} {help}\n# TYPE muster_{name} {kind}\n");
    }
}

impl IntoResponse for Metrics {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.0).into_response()
    }
}

impl Output for Metrics {
    fn describe(operation: &mut Operation<'_>) {
        operation.raw_reply("text/plain", "Prometheus's text format.");
    }
}
