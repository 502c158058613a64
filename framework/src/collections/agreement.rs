//! Finds nodes that declare a collection differently, and so would read it differently.
//!
//! Each node publishes its declarations as facts: a record for each collection, with a slot for
//! each node. So a difference is found between nodes that never meet, and costs nothing when idle.

use std::collections::BTreeMap;

use tokio::sync::broadcast::error::RecvError;

use super::CollectionsConfig;
use crate::facts::{Collection, Facts, Record};
use crate::{Context, Priority, Profile};

const DECLARATIONS: Collection = Collection::new("*", Priority::Operational).permanent();
const WARNING: &str = "declarations-differ";

/// Publishes the profile's declarations, and keeps a warning up for each that others dispute.
pub(crate) fn start(context: &Context, facts: &Facts, profile: &Profile) {
    let config = profile.section::<CollectionsConfig>();
    let mut declared: BTreeMap<_, _> =
        config.declarations().map(|it| (it.name.clone(), Some(it.to_string()))).collect();
    let all = |facts: &Facts| facts.list(&DECLARATIONS, None, usize::MAX);
    for record in all(facts).iter().filter(|record| is_from_profile(record)) {
        declared.entry(record.key().into()).or_default();
    }
    for (name, declaration) in &declared {
        publish(context, facts, name, declaration.clone());
    }

    let (mut changes, facts, own) = (facts.subscribe(), facts.clone(), context.clone());
    context.spawn(async move {
        let mut records = all(&facts);
        loop {
            for record in &records {
                let ours = match is_from_profile(record) {
                    true => declared.get(record.key()).cloned().flatten(),
                    false => declaration_of(record, &slot(&own)),
                };
                compare(&own, record, ours.as_deref());
            }
            records = match changes.recv().await {
                Ok(changed) if changed.collection() != DECLARATIONS.name() => Vec::new(),
                Ok(changed) => facts.record(&DECLARATIONS, changed.key()).into_iter().collect(),
                Err(RecvError::Lagged(_)) => all(&facts),
                Err(RecvError::Closed) => return,
            };
        }
    });
}

/// Says how this node declares the collection `name`, or that it no longer does.
pub(super) fn publish(context: &Context, facts: &Facts, name: &str, declaration: Option<String>) {
    let (slot, change) = (slot(context), DECLARATIONS.change(name));
    if facts.record(&DECLARATIONS, name).and_then(|record| declaration_of(&record, &slot))
        == declaration
    {
        return;
    }
    let change = match declaration {
        Some(declaration) => change.set(slot, declaration),
        None => change.clear(slot),
    };
    let facts = facts.clone();
    // A store that refuses this has its own warning, and the next start tries again.
    context.spawn(async move { drop(facts.write(change).await) });
}

fn compare(context: &Context, record: &Record, ours: Option<&str>) {
    let (name, roster) = (record.key(), context.roster());
    let others = record.slots("").into_values().filter_map(|mut versions| versions.pop());
    let mut others =
        others.filter(|it| it.node() != context.id() && roster.get(it.node()).is_some());
    // An application need not run on every node, but a profile is meant for all.
    let differing = others
        .find(|theirs| Some(theirs.value()) != ours.map(str::as_bytes))
        .filter(|_| ours.is_some() || is_from_profile(record));
    let Some(theirs) = differing else { return context.health().clear(WARNING, name) };
    let (node, theirs) = (roster.name(theirs.node()), String::from_utf8_lossy(theirs.value()));
    let here = ours.map_or_else(|| "does not declare it".into(), |ours| format!("has ({ours})"));
    let message = format!(
        "{node} declares the collection {name} as ({theirs}), but this node {here}; \
         they may show different values until they declare the same"
    );
    context.health().warn(WARNING, name, message);
}

fn slot(context: &Context) -> String {
    context.id().0.to_string()
}

fn declaration_of(record: &Record, slot: &str) -> Option<String> {
    Some(String::from_utf8_lossy(record.latest(slot)?.value()).into_owned())
}

fn is_from_profile(record: &Record) -> bool {
    record.key().starts_with(|first: char| first.is_ascii_lowercase())
}
