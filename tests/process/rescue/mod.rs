//! The rescue application on real processes.

mod files;
mod routes;
mod sensor;
mod tak;

use serde_json::{Value, json};

use crate::harness::*;

fn alone() -> Cluster {
    Cluster::start("single-room", 1)
}

/// The values of one field in a list.
fn column(node: &Node, path: &str, field: &str) -> Value {
    node.items(path).iter().map(|item| item[field].clone()).collect()
}

pub(crate) fn await_warning(node: &Node, words: &str) {
    until(&format!("a warning says {words:?}"), || {
        node.status()["warnings"].to_string().contains(words)
    });
}
