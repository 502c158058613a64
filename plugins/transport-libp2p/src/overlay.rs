//! Which nodes to be connected to, so that a node's connections do not grow with the fleet.
//!
//! A small fleet is a full mesh. In a large one, a node takes its nearest mates in its region,
//! two distant nodes that make paths short, and the next node by id that answers. The last of
//! these joins any group of nodes that can reach each other into a ring.

use std::collections::BTreeSet;

use muster::NodeId;

/// What is known about reaching a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Connected,
    Untried,
    Failing,
}

/// Multiplying by these, or by the next number that shares no factor with the fleet's size,
/// shuffles the fleet, so that each node is chosen by exactly one other.
const STRIDES: [usize; 2] = [7, 13];
/// The connections that the ring and the strides take, counting those that others open.
const FAR_CONNECTIONS: usize = 2 + 2 * STRIDES.len();

/// The nodes that `me` should call. `fleet` lists every node with its region, by id.
pub(crate) fn wanted(
    me: NodeId,
    fleet: &[(NodeId, &str)],
    connections: usize,
    standing: impl Fn(NodeId) -> Standing,
) -> BTreeSet<NodeId> {
    let Some(index) = fleet.iter().position(|(node, _)| *node == me) else {
        return BTreeSet::new();
    };
    let others = || fleet[index + 1..].iter().chain(&fleet[..index]);
    if fleet.len() <= connections + 1 {
        return others().map(|(node, _)| *node).collect();
    }
    let mates = || others().filter(|(_, region)| *region == fleet[index].1).map(|(node, _)| *node);
    let each_side = connections.saturating_sub(FAR_CONNECTIONS) / 2;
    let mut wanted: BTreeSet<_> =
        mates().take(each_side).chain(mates().rev().take(each_side)).collect();
    for stride in STRIDES {
        let stride = (stride..).find(|stride| gcd(*stride, fleet.len()) == 1).unwrap_or(1);
        wanted.insert(fleet[(index * stride + stride + fleet.len() / 2) % fleet.len()].0);
    }
    // Each failure allows one more try at once, so a long run of dead nodes is crossed quickly.
    let mut tries = 1;
    for (node, _) in others() {
        wanted.insert(*node);
        tries = match standing(*node) {
            Standing::Connected => 0,
            Standing::Untried => tries - 1,
            Standing::Failing => tries + 1,
        };
        if tries == 0 {
            break;
        }
    }
    wanted.remove(&me);
    wanted
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use muster::runtime::Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    type Graph = BTreeMap<NodeId, BTreeSet<NodeId>>;

    /// The connections that settle among the nodes that are `alive`.
    fn settle(nodes: u16, regions: u16, alive: &dyn Fn(NodeId) -> bool) -> Graph {
        let names: Vec<_> = (0..nodes).map(|node| (node * regions / nodes).to_string()).collect();
        let fleet: Vec<_> = (1..).map(NodeId).zip(names.iter().map(String::as_str)).collect();
        let standing = |node| if alive(node) { Standing::Connected } else { Standing::Failing };
        let mut graph = Graph::new();
        for (me, _) in fleet.iter().filter(|(node, _)| alive(*node)) {
            graph.entry(*me).or_default();
            for peer in wanted(*me, &fleet, 16, standing).into_iter().filter(|peer| alive(*peer)) {
                graph.entry(*me).or_default().insert(peer);
                graph.entry(peer).or_default().insert(*me);
            }
        }
        graph
    }

    /// The most hops between two nodes, if all are connected.
    fn diameter(graph: &Graph) -> Option<usize> {
        let farthest = graph.keys().map(|start| {
            let mut reached = BTreeSet::from([*start]);
            (0..graph.len()).find(|_| {
                let all = reached.len() == graph.len();
                let next: Vec<_> = reached.iter().flat_map(|node| &graph[node]).collect();
                reached.extend(next);
                all
            })
        });
        farthest.collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    #[test]
    fn connections_stay_bounded_and_paths_short() {
        for (nodes, regions, hops) in
            [(17, 1, 1), (20, 1, 2), (20, 2, 3), (100, 1, 4), (100, 10, 4)]
        {
            let graph = settle(nodes, regions, &|_| true);
            assert!(graph.values().all(|peers| peers.len() <= 16), "{nodes} in {regions}");
            assert!(diameter(&graph).unwrap() <= hops, "{nodes} in {regions}");
        }
        let mean = |graph: Graph| graph.values().flatten().count() as f64 / graph.len() as f64;
        assert!(mean(settle(100, 10, &|_| true)) < 1.3 * mean(settle(20, 2, &|_| true)));
    }

    #[test]
    fn any_group_that_is_left_stays_connected() {
        let mut rng = Rng::seed_from_u64(1);
        for share in [0.05, 0.1, 0.2, 0.5] {
            let alive: Vec<_> = (0..=100).map(|node| node == 1 || rng.random_bool(share)).collect();
            assert!(diameter(&settle(100, 10, &|node| alive[usize::from(node.0)])).is_some());
        }
    }
}
