use muster::facts::{Collection, Facts, Record};
use schemars::JsonSchema;
use serde::Serialize;

/// How many records a scan copies at once, so that it never holds up writers for long.
const SCAN_RECORDS: usize = 256;

/// Part of a list, in order of id.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Page<T> {
    /// This part's items.
    pub items: Vec<T>,
    /// How many items the whole list has.
    pub total: usize,
    /// What to give as `after` for the next part, if there is one.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// The first `limit` of `rest`.
    pub(crate) fn of(
        rest: impl Iterator<Item = T>,
        limit: usize,
        total: usize,
        id: impl Fn(&T) -> String,
    ) -> Self {
        let mut rest = rest.fuse();
        let items: Vec<T> = rest.by_ref().take(limit).collect();
        let next = rest.next().and(items.last()).map(id);
        Self { items, total, next }
    }
}

/// The records of a collection, in order of key, from just after `after`.
pub(crate) fn scan(
    facts: &Facts,
    collection: Collection,
    after: Option<&str>,
) -> impl Iterator<Item = Record> + use<> {
    let (facts, mut after) = (facts.clone(), after.map(str::to_owned));
    let batches = std::iter::from_fn(move || {
        let records = facts.list(&collection, after.as_deref(), SCAN_RECORDS);
        after = Some(records.last()?.key().to_owned());
        Some(records)
    });
    batches.flatten()
}
