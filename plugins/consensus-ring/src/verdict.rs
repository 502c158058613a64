//! The result of a round: a pure function of the members' reports, which anyone can check.

use std::cmp::Reverse;

use muster::NodeId;
use muster::identity::{Credentials, Roster, Signature};
use serde::{Deserialize, Serialize};

use crate::score::Metrics;
use crate::wire::encode;

const SIGNING_PURPOSE: &str = "muster ring verdict v1";

/// Names a round. A later one replaces an earlier one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation {
    pub(crate) number: u32,
    pub(crate) leader: NodeId,
}

/// Counts before any score.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Fitness {
    /// Its disk refuses writes, so it can neither hold commands nor hand them over.
    Failing,
    /// It may leave at any time.
    Passing,
    Resident,
}

/// What one member adds to the token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) node: NodeId,
    pub(crate) fitness: Fitness,
    pub(crate) metrics: Metrics,
    /// The node whose order of commands it takes.
    pub(crate) follows: Option<NodeId>,
    /// The index of the last command that it applied.
    pub(crate) applied: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub(crate) generation: Generation,
    /// In the ring's order, so the leader's is last.
    pub(crate) reports: Vec<Report>,
    pub(crate) host: NodeId,
    pub(crate) backup: Option<NodeId>,
}

/// A verdict with its leader's signature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Announcement {
    pub(crate) verdict: Verdict,
    signature: Signature,
}

impl Verdict {
    /// `None` if there are no reports.
    pub(crate) fn reach(generation: Generation, reports: Vec<Report>) -> Option<Self> {
        let mut line = succession(&reports).into_iter();
        let (host, backup) = (line.next()?, line.next());
        Some(Self { generation, reports, host, backup })
    }

    /// Whether the reports are a ring's, and lead to this host and backup.
    pub(crate) fn is_sound(&self) -> bool {
        self.reports.is_sorted_by(|a, b| a.node < b.node)
            && self.includes(self.generation.leader)
            && Self::reach(self.generation, self.reports.clone()).as_ref() == Some(self)
    }

    pub(crate) fn includes(&self, node: NodeId) -> bool {
        self.reports.iter().any(|report| report.node == node)
    }

    /// The host, the backup, and then the others that could be, from best to worst.
    pub(crate) fn succession(&self) -> Vec<NodeId> {
        succession(&self.reports)
    }

    /// The member whose order of commands the host carries on.
    pub(crate) fn source(&self) -> NodeId {
        let is_working = |report: &&Report| report.fitness != Fitness::Failing;
        let furthest = self
            .reports
            .iter()
            .filter(is_working)
            .max_by_key(|it| (it.applied, it.node == self.host));
        // A host that has lost its disk has nothing to pass on.
        let incumbent =
            incumbent(&self.reports).filter(is_working).filter(|report| report.applied > 0);
        incumbent.or(furthest).map_or(self.host, |report| report.node)
    }

    /// No member had applied a command beyond this index.
    pub(crate) fn index_floor(&self) -> u64 {
        self.reports.iter().map(|report| report.applied).max().unwrap_or(0)
    }

    pub(crate) fn sign(self, credentials: &Credentials) -> Announcement {
        Announcement { signature: credentials.sign(SIGNING_PURPOSE, &encode(&self)), verdict: self }
    }
}

impl Announcement {
    pub(crate) fn is_authentic(&self, roster: &Roster) -> bool {
        roster.get(self.verdict.generation.leader).is_some_and(|leader| {
            leader.signed(SIGNING_PURPOSE, &encode(&self.verdict), &self.signature)
        })
    }
}

fn succession(reports: &[Report]) -> Vec<NodeId> {
    let mut line: Vec<_> = reports.iter().collect();
    line.sort_by_key(|report| Reverse((report.fitness, report.metrics.rank(report.node))));
    if let Some(host) = incumbent(reports)
        && host.fitness == line[0].fitness
        && !line[0].metrics.unseat(&host.metrics)
    {
        line.sort_by_key(|report| report.node != host.node);
    }
    let able = line.iter().filter(|report| report.fitness != Fitness::Failing).count();
    line.iter().take(able.max(1)).map(|report| report.node).collect()
}

/// The member that most others follow, so that after a split the larger side's order prevails.
fn incumbent(reports: &[Report]) -> Option<&Report> {
    let followers =
        |host: &Report| reports.iter().filter(|it| it.follows == Some(host.node)).count();
    let followed = reports.iter().filter(|report| followers(report) > 0);
    let host = followed.max_by_key(|it| (followers(it), it.applied, it.metrics.rank(it.node)))?;
    // A host that is still catching up follows its source.
    reports.iter().find(|report| Some(report.node) == host.follows).or(Some(host))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    const GENERATION: Generation = Generation { number: 1, leader: NodeId(4) };

    /// The worked example of the protocol's description, with A to D as nodes 1 to 4.
    pub(crate) fn example() -> Vec<Report> {
        let rows =
            [(1, 50_000, 30, 95), (3, 10_000, 50, 85), (2, 100_000, 20, 98), (1, 75_000, 25, 96)];
        let report =
            |(node, (link_class, bandwidth_kbps, round_trip_ms, probe_success_percent))| {
                let metrics =
                    Metrics { link_class, bandwidth_kbps, round_trip_ms, probe_success_percent };
                Report {
                    node: NodeId(node),
                    fitness: Fitness::Resident,
                    metrics,
                    follows: None,
                    applied: 0,
                }
            };
        (1..).zip(rows).map(report).collect()
    }

    fn elected(reports: Vec<Report>) -> (u16, u16) {
        let verdict = Verdict::reach(GENERATION, reports).unwrap();
        (verdict.host.0, verdict.backup.unwrap().0)
    }

    #[test]
    fn the_worked_example_elects_c_with_backup_d() {
        let scores: Vec<_> = example().iter().map(|report| report.metrics.score()).collect();
        assert_eq!(scores, [8565, 2535, 12578, 11071]);
        assert_eq!(elected(example()), (3, 4));
    }

    #[test]
    fn ties_go_to_the_better_class_then_more_bandwidth_then_the_lowest_id() {
        let mut reports = example();
        let rows = [(1, 20_000, 100), (0, 10_000, 100), (0, 10_500, 150), (0, 10_500, 150)];
        for (report, (link_class, bandwidth_kbps, round_trip_ms)) in reports.iter_mut().zip(rows) {
            report.metrics =
                Metrics { link_class, bandwidth_kbps, round_trip_ms, probe_success_percent: 100 };
            assert_eq!(report.metrics.score(), 5500);
        }
        assert_eq!(succession(&reports), [3, 4, 2, 1].map(NodeId));
    }

    #[test]
    fn a_host_stays_until_it_is_beaten_by_the_margin() {
        let mut reports = example();
        reports
            .iter_mut()
            .for_each(|report| (report.follows, report.applied) = (Some(NodeId(4)), 7));

        assert!(reports[2].metrics.score() > reports[3].metrics.score());
        assert_eq!(elected(reports.clone()), (4, 3));
        reports[2].metrics.bandwidth_kbps = 110_000;
        assert_eq!(elected(reports.clone()), (3, 4));
        assert_eq!(Verdict::reach(GENERATION, reports).unwrap().source(), NodeId(4));
    }

    #[test]
    fn neither_a_passing_nor_a_failing_node_hosts() {
        let mut reports = example();
        reports[2].fitness = Fitness::Passing;
        reports[3].fitness = Fitness::Failing;
        assert_eq!(succession(&reports), [1, 2, 3].map(NodeId));
    }
}
