//! A tree for each writer along which its entries are pushed, in the manner of Plumtree.
//!
//! A writer's first entries flood. A node prunes each neighbour that brings it one late, and
//! grafts a neighbour from which repair had to fetch one.

use std::collections::{BTreeMap, BTreeSet};

use crate::NodeId;
use crate::facts::Dot;

/// Its size is bounded by the roster, to which the caller keeps every id.
#[derive(Debug, Default)]
pub(super) struct Tree {
    /// For each writing node, its newest entry so far and the neighbour that brought it first.
    parents: BTreeMap<NodeId, (Dot, NodeId)>,
    /// For each neighbour, the writers whose entries it gets elsewhere.
    pruned: BTreeMap<NodeId, BTreeSet<NodeId>>,
}

impl Tree {
    /// Notes that `neighbour` pushed the entry at `dot`. Returns whether to prune it.
    pub(super) fn handle_push(&mut self, neighbour: NodeId, dot: Dot) -> bool {
        let writer = dot.writer.node;
        let (newest, parent) = self.parents.entry(writer).or_insert((dot, neighbour));
        if newest.writer != dot.writer || newest.counter < dot.counter {
            (*newest, *parent) = (dot, neighbour);
        }
        neighbour != *parent && neighbour != writer
    }

    pub(super) fn set_pruned(&mut self, neighbour: NodeId, writer: NodeId, pruned: bool) {
        let writers = self.pruned.entry(neighbour).or_default();
        if pruned {
            writers.insert(writer)
        } else {
            writers.remove(&writer)
        };
    }

    /// Whether to pass `writer`'s entries on to `neighbour`.
    pub(super) fn feeds(&self, neighbour: NodeId, writer: NodeId) -> bool {
        neighbour != writer
            && self.pruned.get(&neighbour).is_none_or(|writers| !writers.contains(&writer))
    }

    /// Forgets a lost neighbour, and returns the writers whose entries came through it.
    pub(super) fn handle_loss(&mut self, neighbour: NodeId) -> Vec<NodeId> {
        self.pruned.remove(&neighbour);
        self.parents
            .extract_if(.., |_, (_, parent)| *parent == neighbour)
            .map(|(writer, _)| writer)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::facts::Writer;

    #[test]
    fn the_neighbour_that_is_first_stays_and_the_late_ones_are_pruned() {
        let [writer, quick, slow] = [1, 2, 3].map(NodeId);
        let dot = |counter| Dot { writer: Writer { node: writer, incarnation: 7 }, counter };
        let mut tree = Tree::default();
        assert!(!tree.handle_push(quick, dot(1)));
        assert!(tree.handle_push(slow, dot(1)));
        assert!(!tree.handle_push(writer, dot(1)), "a writer needs its acknowledgements");
        assert!(!tree.handle_push(quick, dot(1)), "a repeated frame does not cut the only branch");
        assert_eq!(tree.handle_loss(quick), [writer]);
        assert!(!tree.handle_push(slow, dot(1)));
    }
}
