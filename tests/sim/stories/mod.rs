//! The simulator's stories, checks and conformance suites, each shown a known bug.

mod conformance;
mod language;
mod linearizability;
mod planted;
mod supervision;
mod tampering;

use std::path::Path;

use muster_testkit::story::{Report, Story, Vocabulary};

fn vocabulary() -> Vocabulary {
    Vocabulary::new(muster_cli::loader())
}

/// Plays `events` on three nodes of `building-floor`.
fn play(vocabulary: &Vocabulary, events: &str) -> Report {
    let text = format!("profile building-floor\nnodes 3\n{events}");
    Story::parse(&text, Path::new(""), vocabulary).unwrap().run(1)
}
