use std::collections::BTreeMap;

use muster::Priority;
use muster::facts::{Change, Collection};
use muster::node::Ack;
use rand::RngExt;
use tokio::time::Instant;

use crate::story::{Probe, Stage, Step, Vocabulary, Words, ending};

const SLOT: &str = "v";
/// A backlog is made of values of this size.
const BACKLOG_VALUE_BYTES: usize = 400;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    vocabulary
        .event(
            "write NODES KEY VALUE [priority PRIORITY] [ack local|replicated|committed]",
            "Writes a fact, at safety priority unless told, and fails if it gets less far than asked.",
            write,
        )
        .event("backlog NODES PRIORITY SIZE", "Writes so many bytes of random values.", backlog)
        .expectation("value KEY VALUE|none", "The last write under KEY is this.", value)
        .expectation("delivered PRIORITY", "All backlog of this priority has arrived.", delivered)
        .expectation("converged", "The digests are equal.", |_| {
            let first_look = std::sync::OnceLock::new();
            Ok(Probe::new(move |stage, nodes| {
                let since = first_look.get_or_init(Instant::now);
                ending::digests_agree(stage, nodes).map(|_| stage.converged_after(since.elapsed()))
            }))
        })
}

/// A write of `value` under `key`, in the collection that stories keep at `priority`.
pub(super) fn change(priority: Priority, key: &str, value: impl Into<bytes::Bytes>) -> Change {
    collection(priority).change(key).set(SLOT, value)
}

/// Writes on one node, and fails unless the write gets as far as `wanted`.
pub(super) async fn store(
    stage: &Stage,
    number: usize,
    wanted: Ack,
    changes: Vec<Change>,
) -> Result<(), String> {
    let write = |node: muster::Node| async move { node.facts().write_all(changes).await };
    stage.write(number, wanted, write).await
}

/// The keys of the backlog, by priority.
#[derive(Default)]
struct Backlog(BTreeMap<Priority, Vec<String>>);

fn collection(priority: Priority) -> Collection {
    Collection::new(["W0", "W1", "W2", "W3"][priority as usize], priority).permanent()
}

fn priority(words: &mut Words<'_>) -> Result<Priority, String> {
    words.choice(&Priority::ALL.map(|priority| (priority.name(), priority)))
}

fn write(words: &mut Words<'_>) -> Result<Step, String> {
    let (nodes, key, value) = (words.nodes()?, words.word("a key")?, words.word("a value")?);
    let priority = words.clause("priority", priority)?.unwrap_or(Priority::Safety);
    let ack = words.ack()?;
    Ok(Step::new(move |stage| async move {
        for number in nodes.resolve(&stage)? {
            store(&stage, number, ack, vec![change(priority, &key, value.clone())]).await?;
        }
        Ok(())
    }))
}

fn backlog(words: &mut Words<'_>) -> Result<Step, String> {
    let (nodes, priority, bytes) = (words.nodes()?, priority(words)?, words.bytes()?);
    Ok(Step::new(move |stage| async move {
        for number in nodes.resolve(&stage)? {
            let mut values = vec![0_u8; bytes];
            stage.with_rng(|rng| rng.fill(&mut values[..]));
            let changes = stage.remember(|Backlog(backlog)| {
                let keys = backlog.entry(priority).or_default();
                let change = |value: &[u8]| {
                    let key = format!("backlog-{}", keys.len());
                    keys.push(key.clone());
                    change(priority, &key, value.to_vec())
                };
                values.chunks(BACKLOG_VALUE_BYTES).map(change).collect()
            });
            store(&stage, number, Ack::Local, changes).await?;
        }
        Ok(())
    }))
}

fn value(words: &mut Words<'_>) -> Result<Probe, String> {
    let key = words.word("a key")?;
    let wanted = if words.keyword("none") { None } else { Some(words.word("a value")?) };
    Ok(Probe::each(move |stage, number| {
        let node = stage.node(number)?;
        let found = Priority::ALL.into_iter().find_map(|priority| {
            let record = node.facts().record(&collection(priority), &key)?;
            Some(String::from_utf8_lossy(record.latest(SLOT)?.value()).into_owned())
        });
        match found {
            _ if found == wanted => Ok(()),
            Some(found) => Err(format!("has {found:?}")),
            None => Err("has no value".into()),
        }
    }))
}

fn delivered(words: &mut Words<'_>) -> Result<Probe, String> {
    let priority = priority(words)?;
    Ok(Probe::each(move |stage, number| {
        let (node, collection) = (stage.node(number)?, collection(priority));
        stage.remember(|Backlog(backlog)| {
            let keys = backlog.get(&priority).ok_or("has no such backlog to wait for")?;
            match keys.iter().filter(|key| node.facts().record(&collection, key).is_none()).count()
            {
                0 => Ok(()),
                missing => Err(format!("lacks {missing} of {} values", keys.len())),
            }
        })
    }))
}
