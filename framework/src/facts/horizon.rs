//! The line below which a priority's writes have been pruned.
//!
//! The line is itself a fact, so every node prunes the same entries, and refuses them when they
//! come back from an old disk. It counts writes instead of time, so a wrong clock prunes nothing
//! and a write made while cut off is never below it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::causality;
use super::{Change, Collection, Dot, Entry, Writer};
use crate::{NodeId, Priority};

/// One record for each priority. Each node that prunes has a slot for each writer, so that its line
/// never replaces a higher one that arrived while it was asking the others.
pub(super) const HORIZONS: Collection =
    Collection::new("~", Priority::Safety).permanent().authority();

/// For each writer, the last counter that is pruned.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Horizon(BTreeMap<Writer, u64>);

impl Horizon {
    /// The highest line that the signed entries of a horizon record draw.
    pub(super) fn read(entries: &[Entry]) -> Self {
        let mut horizon = Self::default();
        let writes = causality::by_slot(entries).into_values().flatten();
        for write in writes.filter(|write| write.entry.signature().is_some()) {
            if let Some(Ok(dot)) = write.value().map(postcard::from_bytes) {
                horizon.raise(dot);
            }
        }
        horizon
    }

    /// The write that moves a priority's line from `old` up to this one.
    pub(crate) fn publish(&self, priority: Priority, old: &Self, by: NodeId) -> Change {
        let raised = self.0.iter().filter(|(writer, counter)| old.0.get(writer) < Some(counter));
        raised.fold(HORIZONS.change(priority.name()), |change, (&writer, &counter)| {
            let dot = postcard::to_stdvec(&Dot { writer, counter }).expect("plain data serialises");
            change.set(format!("{:x}.{:x}.{:x}", writer.node.0, writer.incarnation, by.0), dot)
        })
    }

    /// Whether an entry of the horizon's priority is pruned.
    pub(crate) fn covers(&self, entry: &Entry) -> bool {
        let dot = entry.dot();
        is_prunable(entry) && self.0.get(&dot.writer).is_some_and(|counter| dot.counter <= *counter)
    }

    /// Moves the line above `entry`, and above all that it replaced, which must not return once
    /// the entry is gone. Returns whether the line moved.
    pub(crate) fn include(&mut self, entry: &Entry) -> bool {
        let replaced = entry.slots().iter().flat_map(|slot| slot.replaces.iter().copied());
        replaced.chain([entry.dot()]).fold(false, |moved, dot| self.raise(dot) | moved)
    }

    fn raise(&mut self, dot: Dot) -> bool {
        let counter = self.0.entry(dot.writer).or_default();
        let moved = *counter < dot.counter;
        *counter = dot.counter.max(*counter);
        moved
    }
}

/// Bulk is exempt because radio-only nodes never hold it, so it is never known to be held by all.
pub(crate) fn is_prunable(entry: &Entry) -> bool {
    let handling = entry.handling();
    handling.priority != Priority::Safety && !handling.permanent && !handling.bulk
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Timestamp;
    use crate::facts::Scratch;

    #[test]
    fn a_line_never_replaces_the_higher_one_of_another_node() {
        let writer = |node| Writer { node: NodeId(node), incarnation: 1 };
        let mut record = Scratch::default();
        for (publisher, counter) in [(1, 9), (2, 5)] {
            let line = Horizon([(writer(3), counter)].into());
            let change = line.publish(Priority::Audit, &Horizon::default(), NodeId(publisher));
            let dot = Dot { writer: writer(publisher), counter: 1 };
            record.write(&change, dot, Timestamp::default()).unwrap();
        }
        assert_eq!(record.record().unwrap().entries().len(), 2);
    }
}
