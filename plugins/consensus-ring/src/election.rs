//! Who hosts, and when a round is due. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};

use muster::NodeId;
use muster::plugin::{MemberState, Members};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::timing::Timing;
use crate::verdict::{Fitness, Generation, Report, Verdict};

/// A round that changes nothing is repeated up to this many doublings later.
const BACKOFF_DOUBLINGS_MAX: u32 = 6;
/// How many steps a node may take before their airtime is earned.
const STEPS_IN_A_BURST: u32 = 3;

/// What goes round the ring.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Token {
    /// Each member raises the number above that of its own verdict.
    pub(crate) generation: Generation,
    /// Tells the leader's attempts apart.
    pub(crate) attempt: u32,
    /// The members that it has yet to visit. The leader is the last.
    pub(crate) ahead: Vec<NodeId>,
    pub(crate) reports: Vec<Report>,
}

/// Who does what just now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Roles {
    pub(crate) generation: Option<Generation>,
    pub(crate) host: Option<NodeId>,
    pub(crate) backup: Option<NodeId>,
    /// Whether the host is the verdict's backup, which has taken over.
    pub(crate) taken_over: bool,
    /// Where the host has to catch up before it orders anything.
    pub(crate) source: Option<NodeId>,
    /// The members of the verdict that are still here.
    pub(crate) members: BTreeSet<NodeId>,
    pub(crate) index_floor: u64,
}

/// What the election wants done.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Send a new token round.
    Start(Token),
    /// Ask the ring's leader for a verdict.
    Demand(NodeId),
}

/// The verdict was signed by its leader, and is wrong.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Falsified;

pub(crate) struct Election {
    own: NodeId,
    members: Members,
    verdict: Option<Verdict>,
    /// Members of the verdict that have been gone since. They get no role until the next one,
    /// because they have missed commands.
    struck: BTreeSet<NodeId>,
    /// Leaders that announced a wrong verdict. They lead no more rounds.
    discredited: BTreeSet<NodeId>,
    /// What this node last reported, and to which leader.
    reported: Option<(NodeId, Report)>,
    /// The attempt that this node leads.
    leading: Option<u32>,
    attempts: u32,
    demanded: bool,
    /// Whether another member takes this node for the ring's leader, and wants a round.
    appealed: bool,
    /// When the reason for a round arose, or the last step was taken, and how many were.
    since: Instant,
    steps: u32,
    /// When the airtime of all steps so far will have been earned.
    paid_at: Instant,
    /// Each leader's last attempt that came by.
    seen: BTreeMap<NodeId, u32>,
}

impl Election {
    /// `first_attempt` should differ at each start.
    pub(crate) fn new(own: NodeId, first_attempt: u32, now: Instant) -> Self {
        Self {
            own,
            members: Members::new(),
            verdict: None,
            struck: BTreeSet::new(),
            discredited: BTreeSet::new(),
            reported: None,
            leading: None,
            attempts: first_attempt,
            demanded: false,
            appealed: false,
            since: now,
            steps: 0,
            paid_at: now,
            seen: BTreeMap::new(),
        }
    }

    /// The members that are alive, in order of id.
    pub(crate) fn ring(&self) -> Vec<NodeId> {
        let alive = self.members.iter().filter(|(_, state)| **state == MemberState::Alive);
        alive
            .map(|(node, _)| *node)
            .chain([self.own])
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    pub(crate) fn is_gone(&self, node: NodeId) -> bool {
        node != self.own && self.members.get(&node).is_some_and(|state| !state.is_present())
    }

    pub(crate) fn roles(&self) -> Roles {
        let Some(verdict) = &self.verdict else { return Roles::default() };
        let mut line = verdict.succession();
        let members = verdict.reports.iter().map(|report| report.node);

        line.retain(|node| !self.struck.contains(node));
        // Only the backup is sure to hold what was acknowledged.
        let host =
            line.first().copied().filter(|it| *it == verdict.host || Some(*it) == verdict.backup);
        Roles {
            generation: Some(verdict.generation),
            host,
            backup: host.and(line.get(1).copied()),
            taken_over: host != Some(verdict.host),
            source: Some(verdict.source()).filter(|it| line.contains(it) && Some(*it) != host),
            members: members.filter(|node| !self.struck.contains(node)).collect(),
            index_floor: verdict.index_floor(),
        }
    }

    /// Whether a round that may well choose another host is about to end. It is better to wait for
    /// it than to decide twice, but not for a second one.
    pub(crate) fn is_merging(&self) -> bool {
        let ring = self.ring();
        let included = |node: &&NodeId| self.verdict.as_ref().is_some_and(|it| it.includes(**node));
        self.steps <= 1 && 2 * ring.iter().filter(included).count() <= ring.len()
    }

    /// The members that have not been given up, which at the start is all of them.
    pub(crate) fn others(&self) -> Vec<NodeId> {
        self.members.keys().copied().filter(|it| *it != self.own && !self.is_gone(*it)).collect()
    }

    pub(crate) fn handle_members(&mut self, members: Members, now: Instant) {
        let (ring, wanted) = (self.ring(), self.wants_round());
        self.members = members;
        self.strike_the_gone();
        if self.wants_round() && (!wanted || self.ring() != ring) {
            // The token may have been lost with a member. If it was not, it still counts.
            (self.since, self.steps) =
                (if wanted && self.steps == 0 { self.since } else { now }, 0);
        }
    }

    /// The backup is ordering commands, so it has seen the host go.
    pub(crate) fn handle_takeover(&mut self, by: NodeId, now: Instant) {
        if let Some(verdict) = self.verdict.as_ref().filter(|it| it.backup == Some(by))
            && verdict.host != self.own
            && !self.struck.contains(&by)
        {
            let host = verdict.host;
            self.handle_demand(now);
            self.struck.insert(host);
        }
    }

    /// This node's disk has refused a write, so it has to give up any role.
    pub(crate) fn handle_disk_failure(&mut self, now: Instant) {
        let Roles { host, backup, .. } = self.roles();
        let mut reports = self.verdict.iter().flat_map(|verdict| &verdict.reports);
        let is_known = reports.any(|it| it.node == self.own && it.fitness == Fitness::Failing);
        if !is_known && [host, backup].contains(&Some(self.own)) {
            self.handle_demand(now);
        }
    }

    /// Another member wants a round of this node. It may know that the leader is out of reach.
    pub(crate) fn handle_appeal(&mut self, now: Instant) {
        self.handle_demand(now);
        self.appealed = true;
    }

    /// This node cannot work with the verdict that it has.
    pub(crate) fn handle_demand(&mut self, now: Instant) {
        if !self.wants_round() {
            (self.since, self.steps) = (now, 0);
        }
        self.demanded = true;
    }

    /// Whether a token is the first of its attempt to come here. When only an answer is lost, a
    /// token goes on twice, and the copies would multiply with each member.
    pub(crate) fn admit(&mut self, token: &Token) -> bool {
        let leader = token.generation.leader;
        (leader == self.own || self.members.contains_key(&leader))
            && self.seen.insert(leader, token.attempt) != Some(token.attempt)
    }

    /// Adds this node's report to a token. If that ends a round that it leads, returns the verdict.
    pub(crate) fn handle_token(
        &mut self,
        token: &mut Token,
        report: Report,
        now: Instant,
    ) -> Option<Verdict> {
        let known = self.verdict.as_ref().map_or(0, |verdict| verdict.generation.number);
        token.generation.number = token.generation.number.max(known.saturating_add(1));
        token.reports.push(report);
        if token.generation.leader != self.own {
            self.reported = Some((token.generation.leader, report));
            // The verdict may be lost on its way here.
            self.handle_demand(now);
            self.appealed = false;
            return None;
        }
        self.leading.take_if(|attempt| *attempt == token.attempt)?;
        token.reports.sort_by_key(|report| report.node);
        Verdict::reach(token.generation, std::mem::take(&mut token.reports))
    }

    /// Takes in an authentic verdict, and says whether it is the one that now counts.
    pub(crate) fn handle_verdict(
        &mut self,
        verdict: &Verdict,
        now: Instant,
    ) -> Result<bool, Falsified> {
        let known = self.verdict.as_ref().map(|known| known.generation);
        if Some(verdict.generation) <= known || !verdict.includes(self.own) {
            return Ok(false);
        }
        if !verdict.is_sound() {
            self.discredited.insert(verdict.generation.leader);
            self.handle_demand(now);
            return Err(Falsified);
        }
        // It is about an earlier report, or an altered one. Either way, another round follows.
        if let Some((leader, report)) = self.reported
            && leader == verdict.generation.leader
            && !verdict.reports.contains(&report)
        {
            return Ok(false);
        }
        (self.verdict, self.demanded, self.reported) = (Some(verdict.clone()), false, None);
        self.appealed = false;
        self.struck.clear();
        self.strike_the_gone();
        self.since = now;
        self.steps = if self.wants_round() { self.steps } else { 0 };
        Ok(true)
    }

    /// When [`Election::poll`] has a step.
    pub(crate) fn poll_timeout(&self, timing: Timing) -> Instant {
        let backoff = timing.round * (1 << self.steps.saturating_sub(1).min(BACKOFF_DOUBLINGS_MAX));
        let wait = match (self.wants_round(), self.leader() == self.own) {
            (false, true) => timing.period,
            (false, false) => timing.period * 2,
            (true, true) if self.steps == 0 => timing.settle,
            // The leader most likely sees what this node sees, unless this one has just started.
            (true, false) if self.steps == 0 && self.verdict.is_none() && !self.demanded => {
                timing.settle * 3
            }
            (true, _) => backoff,
        };
        // In the token's order, so that a round under way gets to each member before it asks.
        let place = self.ring().iter().filter(|node| **node < self.own).count() as u32;
        let turn = timing.stagger * if self.leader() == self.own { 0 } else { place };
        let affordable = self.paid_at.checked_sub(timing.price * (STEPS_IN_A_BURST - 1));
        (self.since + wait).max(affordable.unwrap_or(self.since)) + turn
    }

    pub(crate) fn poll(&mut self, now: Instant, timing: Timing) -> Option<Step> {
        if now < self.poll_timeout(timing) {
            return None;
        }
        (self.since, self.steps, self.demanded) = (now, self.steps.saturating_add(1), true);
        self.paid_at = self.paid_at.max(now) + timing.price;
        if self.leader() != self.own {
            return Some(Step::Demand(self.leader()));
        }
        self.attempts = self.attempts.wrapping_add(1);
        (self.leading, self.appealed) = (Some(self.attempts), false);
        let mut ahead = self.ring();
        ahead.sort_by_key(|node| *node == self.own);
        let generation = Generation { number: 0, leader: self.own };
        Some(Step::Start(Token { generation, attempt: self.attempts, ahead, reports: Vec::new() }))
    }

    fn leader(&self) -> NodeId {
        if self.appealed {
            return self.own;
        }

        self.ring().into_iter().rfind(|node| !self.discredited.contains(node)).unwrap_or(self.own)
    }

    fn wants_round(&self) -> bool {
        let Some(verdict) = &self.verdict else { return true };
        self.demanded
            || !self.struck.is_empty()
            || !self.ring().iter().all(|it| verdict.includes(*it))
    }

    fn strike_the_gone(&mut self) {
        let nodes = self.verdict.iter().flat_map(|verdict| &verdict.reports).map(|it| it.node);
        let gone: Vec<_> = nodes.filter(|node| self.is_gone(*node)).collect();
        self.struck.extend(gone);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::verdict::tests::example;

    const SECOND: Duration = Duration::from_secs(1);

    fn timing() -> Timing {
        Timing::new(4, Duration::from_millis(2), 300 * SECOND)
    }

    fn members(dead: &[u16]) -> Members {
        let state = |id| if dead.contains(&id) { MemberState::Dead } else { MemberState::Alive };
        (1..=4).map(|id| (NodeId(id), state(id))).collect()
    }

    fn ring(now: Instant) -> Vec<Election> {
        let mut ring: Vec<_> = (1..=4).map(|id| Election::new(NodeId(id), 0, now)).collect();
        ring.iter_mut().for_each(|election| election.handle_members(members(&[]), now));
        ring
    }

    /// Takes the leader's token past `hops` members, and returns the verdict if it got all the way.
    fn round(ring: &mut [Election], leader: usize, hops: usize, now: Instant) -> Option<Verdict> {
        let Some(Step::Start(mut token)) = ring[leader - 1].poll(now, timing()) else {
            panic!("node {leader} started no round");
        };
        let visits = token.ahead.clone().into_iter().take(hops).map(|node| usize::from(node.0) - 1);
        visits.map(|index| ring[index].handle_token(&mut token, example()[index], now)).last()?
    }

    #[test]
    fn a_falsified_verdict_is_rejected_and_its_leader_passed_over() {
        let now = Instant::now() + SECOND;
        let mut ring = ring(now - SECOND);
        let honest = round(&mut ring, 4, 4, now).unwrap();
        let self_serving = Verdict { host: NodeId(4), backup: Some(NodeId(3)), ..honest.clone() };
        assert_eq!(ring[2].handle_verdict(&self_serving, now), Err(Falsified));

        let mut reports = honest.reports.clone();
        reports[2].metrics.bandwidth_kbps = 1;
        let slandering = Verdict::reach(honest.generation, reports).unwrap();
        assert_eq!(ring[2].handle_verdict(&slandering, now), Ok(false));
        assert_eq!(ring[2].roles().host, None);
        assert_eq!(round(&mut ring, 3, 4, now + 9 * SECOND).unwrap().host, NodeId(3));
    }

    #[test]
    fn the_next_leader_finishes_a_round_whose_leader_died_midway() {
        let now = Instant::now() + SECOND;
        let mut ring = ring(now - SECOND);
        assert_eq!(round(&mut ring, 4, 2, now), None);
        ring.iter_mut().for_each(|election| election.handle_members(members(&[4]), now));
        let verdict = round(&mut ring, 3, 4, now + SECOND).unwrap();
        assert_eq!(verdict.succession(), [3, 1, 2].map(NodeId));
    }

    #[test]
    fn the_backup_takes_over_at_once_and_a_returning_host_waits_for_a_round() {
        let now = Instant::now() + SECOND;
        let mut ring = ring(now - SECOND);
        let verdict = round(&mut ring, 4, 4, now).unwrap();
        let member = &mut ring[0];
        assert_eq!(member.handle_verdict(&verdict, now), Ok(true));
        for (dead, host) in [(&[3][..], Some(4)), (&[], Some(4)), (&[4], None)] {
            member.handle_members(members(dead), now);
            assert_eq!(member.roles().host, host.map(NodeId));
        }
    }

    #[test]
    fn a_lone_host_holds_back_when_others_appear_but_not_for_ever() {
        let now = Instant::now() + SECOND;
        let mut ring = ring(now - SECOND);
        ring[3].handle_members(members(&[1, 2, 3]), now - SECOND);
        let alone = round(&mut ring, 4, 1, now).unwrap();
        ring[3].handle_verdict(&alone, now).unwrap();
        assert!(!ring[3].is_merging());
        ring[3].handle_members(members(&[]), now);
        for (later, is_merging) in [(SECOND, true), (9 * SECOND, false)] {
            assert_eq!(round(&mut ring, 4, 1, now + later), None);
            assert_eq!(ring[3].is_merging(), is_merging);
        }
    }

    #[test]
    fn rounds_run_on_a_timer_and_on_demand() {
        let now = Instant::now() + SECOND;
        let mut ring = ring(now - SECOND);
        let verdict = round(&mut ring, 4, 4, now).unwrap();
        ring[3].handle_verdict(&verdict, now).unwrap();
        assert_eq!(ring[3].poll_timeout(timing()), now + 300 * SECOND);
        ring[3].handle_demand(now + SECOND);
        assert!(round(&mut ring, 4, 4, now + 2 * SECOND).unwrap().generation > verdict.generation);
    }
}
