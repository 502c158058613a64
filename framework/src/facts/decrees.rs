//! Changes to the roster, which spread as facts, and what they mean for the other facts.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::index::{Held, Shard, Span};
use super::{Change, Collection, Dot, Entry, Facts, Writer, key_from_bytes};
use crate::identity::{CertificateError, Decree, Line, Lines, Roster};
use crate::{Context, NodeId, Priority};

/// One record for each decree. History cannot be overwritten, and the issuer's signature inside
/// makes the writer's needless.
pub(crate) const DECREES: Collection = Collection::new("@", Priority::Safety).with_history();
const SLOT: &str = "d";
/// How long the others' word has to arrive, before a node repeats what only its folder told it.
const CATCH_UP_TIME: Duration = Duration::from_secs(600);
/// The most starts that one revocation adds to a line. A thief could invent any number of them,
/// and a decree that outgrew an entry would never spread.
const STARTS_MAX: usize = 1024;
const OVERWRITTEN_MAX: usize = 1024;
const OVERWRITTEN_ENTRY_BYTES_MAX: usize = 4 << 10;

/// Carries out the decree in an entry, and returns whether the entry is one for a decree.
pub(super) fn obey(roster: &Roster, entry: &Entry) -> Result<bool, CertificateError> {
    if entry.collection() != DECREES.name() {
        return Ok(false);
    }
    let value = entry.slot(SLOT).and_then(|slot| entry.value(slot)).unwrap_or_default();
    roster.obey(&Decree::from_bytes(value)?)?;
    let is_in_place = entry.handling() == DECREES.handling && entry.key() == key(value);
    if is_in_place { Ok(true) } else { Err(CertificateError::UnreadableDecree) }
}

/// Whether a revoked node wrote an entry beyond its line.
pub(super) fn is_late(lines: &Lines, entry: &Entry) -> bool {
    let Dot { writer, counter } = entry.dot();
    lines.get(&writer.node).is_some_and(|line| !line.keeps(writer.incarnation, counter))
}

/// Late entries that this node took before it heard of the revocation. They count for nothing,
/// but stay on its disk, because one may be the last report of a node that was lost.
#[derive(Debug, Default)]
pub(super) struct Withheld {
    pub(super) lines: Arc<Lines>,
    pub(super) entries: Vec<Held>,
}

/// The entries that other nodes' writes have lately displaced. If such a write turns out to be
/// late, what it displaced may be nowhere else.
#[derive(Debug, Default)]
pub(super) struct Overwritten(VecDeque<Entry>);

impl Overwritten {
    pub(super) fn note(&mut self, displaced: &[Entry], by: &Entry) {
        let is_anothers = |old: &&Entry| old.dot().writer.node != by.dot().writer.node;
        let is_small = |old: &&Entry| old.bytes().len() <= OVERWRITTEN_ENTRY_BYTES_MAX;
        self.0.extend(displaced.iter().filter(is_anothers).filter(is_small).cloned());
        self.0.drain(..self.0.len().saturating_sub(OVERWRITTEN_MAX));
    }
}

impl Facts {
    /// The changes that would tell the other nodes of those `decrees` that are not yet facts.
    pub(crate) fn unpublished(&self, decrees: &[Decree]) -> Vec<Change> {
        let values = decrees.iter().filter(|decree| !decree.is_founding()).map(Decree::to_bytes);
        let new = values.filter(|value| self.record(&DECREES, &key(value)).is_none());
        new.map(|value| DECREES.change(key(&value)).set(SLOT, value)).collect()
    }

    /// The line after all of a node's writes that this one has seen. That of a revoked node stays
    /// where it is, unless it is to `keep_late` what is withheld here.
    pub(crate) fn line(&self, node: NodeId, keep_late: bool) -> Line {
        let replica = self.replica();
        let drawn = replica.withheld.lines.get(&node);
        let standing = Shard::all().flat_map(|shard| replica.index(shard).within(Span::WHOLE));
        let late = replica.withheld.entries.iter().filter(|_| keep_late);
        let entries = standing.filter(|_| drawn.is_none()).chain(late).map(|held| &held.entry);
        let entries: Vec<_> = entries.collect();
        // A write that was replaced is gone from here, but others may still hold it.
        let slots = entries.iter().flat_map(|entry| entry.slots());
        let replaced = slots.flat_map(|slot| slot.replaces.iter().copied());
        let mut starts = BTreeSet::new();
        let own = entries.iter().map(|entry| entry.dot()).chain(replaced).filter(|dot| {
            let Writer { node: writer, incarnation } = dot.writer;
            writer == node
                && (starts.contains(&incarnation)
                    || starts.len() < STARTS_MAX && starts.insert(incarnation))
        });
        let writes = own.map(|dot| (dot.writer.incarnation, dot.counter));
        Line::after(writes.chain(drawn.into_iter().flat_map(Line::last_writes)))
    }

    /// A newcomer introduces itself at once, since nothing else that it writes is taken before.
    pub(super) async fn publish_decrees(self, context: Context) {
        let mut own = context.roster().decrees();
        own.retain(|decree| decree.enrols() == Some(context.id()));
        // The journal reports a failing disk, and the next round tries again.
        _ = self.write_all(self.unpublished(&own)).await;
        loop {
            tokio::time::sleep(CATCH_UP_TIME).await;
            if self.write_all(self.unpublished(&context.roster().decrees())).await.is_ok() {
                return;
            }
        }
    }

    /// Keeps the entries here in step with the revocations.
    pub(super) async fn follow_lines(self, context: Context) {
        let (roster, health) = (context.roster(), context.health());
        let mut old = roster.lines();
        let follow = || {
            let new = roster.lines();
            let moved = self.replica().set_lines(&new);
            if !moved.is_empty() {
                context.spawn(self.clone().restore_displaced(context.clone()));
            }
            self.announce(moved);
            if new.len() > old.len() {
                let is_news = |node| new.contains_key(&node) && !old.contains_key(&node);
                self.announce(self.select(|entry| is_news(entry.dot().writer.node)));
            }
            for node in new.keys() {
                let name = roster.name(*node);
                let is_theirs = |held: &&Held| held.entry.dot().writer.node == *node;
                match self.replica().withheld.entries.iter().filter(is_theirs).count() {
                    0 => health.clear("writes-withheld", &name),
                    count => health.warn("writes-withheld", &name, withheld_message(&name, count)),
                }
            }
            old = new;
        };
        roster.follow(follow).await;
    }

    /// Brings back what withheld entries had displaced, and the decrees that they had carried.
    async fn restore_displaced(self, context: Context) {
        let overwritten = self.replica().overwritten.0.iter().cloned().collect();
        _ = self.absorb(overwritten).await;
        let withheld = self.replica().withheld.entries.clone();
        let carriers = withheld.iter().filter(|held| held.entry.collection() == DECREES.name());
        let keys: BTreeSet<_> = carriers.map(|held| held.entry.key()).collect();
        let mut decrees = context.roster().decrees();
        decrees.retain(|decree| keys.contains(&*key(&decree.to_bytes())));
        _ = self.write_all(self.unpublished(&decrees)).await;
    }
}

fn withheld_message(name: &str, count: usize) -> String {
    format!(
        "{count} of the writes that this node took from {name} lie beyond its revocation, and are \
         withheld. If they may be true, run `muster revoke {name} --keep-late` on this node"
    )
}

fn key(decree: &[u8]) -> String {
    key_from_bytes(*blake3::hash(decree).as_bytes().first_chunk().expect("8 of 32 bytes"))
}
