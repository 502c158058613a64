use super::{Entry, Scratch};
use crate::identity::Decree;

/// Entries have one spelling, and any set of them makes one record, in whatever order they come.
pub fn entries(input: &[u8]) {
    _ = Decree::from_bytes(input);
    let Ok(entries) = Entry::decode_all(input) else { return };
    assert_eq!(Entry::encode_all(&entries), input);
    assert_eq!(merge(entries.iter()), merge(entries.iter().rev()));
}

/// Each slot's values, and how long its history is.
fn merge<'a>(entries: impl Iterator<Item = &'a Entry>) -> Vec<(String, Vec<Vec<u8>>, usize)> {
    let mut scratch = Scratch::default();
    entries.for_each(|entry| scratch.apply(entry));
    let Some(record) = scratch.record() else { return Vec::new() };
    let slots = record.slots("");
    assert_eq!(record.is_empty(), slots.is_empty());
    let slots = slots.into_iter().map(|(name, versions)| {
        let values = versions.iter().map(|version| version.value().to_vec()).collect();
        (name.to_owned(), values, record.history(name).len())
    });
    slots.collect()
}
