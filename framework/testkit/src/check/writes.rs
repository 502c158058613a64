use muster::node::Ack;

use super::{History, Verdict};

/// A write that has been sent. Drop it if it is refused or never answered.
#[derive(Debug)]
pub struct PendingWrite {
    history: History,
    began: u64,
}

#[derive(Debug)]
pub(super) struct Acknowledged {
    value: String,
    node: String,
    ack: Ack,
    began: u64,
    ended: u64,
    /// How many more disks must be lost before the write may be.
    copies: u8,
}

impl PendingWrite {
    /// Records that `node` acknowledged `value` under `key`. No two writes to one key may have
    /// the same value.
    pub fn acknowledged(&self, node: &str, key: &str, value: &str, ack: Ack) {
        let mut log = self.history.0.lock();
        let write = Acknowledged {
            value: value.into(),
            node: node.into(),
            ack,
            began: self.began,
            ended: log.tick(),
            copies: if ack == Ack::Local { 1 } else { 2 },
        };
        log.writes.entry(key.into()).or_default().push(write);
    }
}

impl History {
    /// Call this just before sending a write.
    pub fn begin_write(&self) -> PendingWrite {
        PendingWrite { history: self.clone(), began: self.0.lock().tick() }
    }

    /// Records that a node's disk was wiped or restored, which may take with it the writes that
    /// were promised to be nowhere else.
    pub fn disk_lost(&self, node: &str) {
        for write in self.0.lock().writes.values_mut().flatten() {
            if write.node == node || write.ack != Ack::Local {
                write.copies = write.copies.saturating_sub(1);
            }
        }
    }

    /// Checks that `node` has every acknowledged write, or one that can have replaced it.
    /// `values` gives all that the node holds under a key.
    pub fn no_write_lost(&self, node: &str, values: impl Fn(&str) -> Vec<String>) -> Verdict {
        let log = self.0.lock();
        let mut promised = 0;
        let mut lost = Vec::new();
        for (key, writes) in &log.writes {
            let ended = |value: String| {
                writes.iter().find(|write| write.value == value).map_or(u64::MAX, |w| w.ended)
            };
            let newest_held = values(key).into_iter().map(ended).max().unwrap_or(0);
            for write in writes.iter().filter(|write| write.copies > 0) {
                promised += 1;
                if newest_held < write.began {
                    lost.push((key, write));
                }
            }
        }
        let Some((key, first)) = lost.first() else { return Ok(format!("{promised} writes")) };
        Err(format!(
            "{node} lacks {} of {promised} writes, such as {key}, which {} acknowledged as {}",
            lost.len(),
            first.node,
            format!("{:?}", first.ack).to_lowercase(),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(history: &History, held: &[&str]) -> bool {
        history
            .no_write_lost("n9", |_| held.iter().map(|value| value.to_string()).collect())
            .is_ok()
    }

    #[test]
    fn only_a_later_or_concurrent_write_stands_in_for_another() {
        let history = History::default();
        history.begin_write().acknowledged("n1", "key", "old", Ack::Local);
        let (one, other) = (history.begin_write(), history.begin_write());
        one.acknowledged("n1", "key", "one", Ack::Local);
        other.acknowledged("n2", "key", "other", Ack::Local);
        assert!(passes(&history, &["one"]) && passes(&history, &["never answered"]));
        assert!(!passes(&history, &["old"]) && !passes(&history, &[]));
    }

    #[test]
    fn a_lost_disk_excuses_only_what_was_on_it_alone() {
        for (ack, lost, excused) in [
            (Ack::Local, &["n1"][..], true),
            (Ack::Local, &["n2"], false),
            (Ack::Replicated, &["n1"], false),
            (Ack::Replicated, &["n1", "n2"], true),
        ] {
            let history = History::default();
            history.begin_write().acknowledged("n1", "key", "value", ack);
            lost.iter().for_each(|node| history.disk_lost(node));
            assert_eq!(passes(&history, &[]), excused, "{ack:?} {lost:?}");
        }
    }
}
