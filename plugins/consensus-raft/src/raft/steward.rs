//! A member's chores: heartbeats, standing for election, showing who leads, and filling seats.

use std::collections::BTreeSet;
use std::convert::Infallible;

use futures::future::join_all;
use muster::plugin::MemberState;
use muster::{Lane, NodeId};
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, Instant as _, LogIdOptionExt, RaftMetrics};
use tokio::time::{Duration, Instant, sleep, sleep_until, timeout};

use super::member::candidate;
use super::seating::{self, Candidate, Change, Health};
use super::session::Session;
use super::types::{Life, Types};
use super::wire::{Call, Request, encode};

/// A learner that lacks more entries than this is not yet fit to vote.
const LAG_ENTRIES_MAX: u64 = 64;

/// The last word from a leader.
#[derive(Debug, Clone, Copy)]
pub(super) struct Trust {
    leader: NodeId,
    term: u64,
    heard: Instant,
    until: Instant,
}

impl Session {
    /// Notes that `leader` expects to have a quorum for so long.
    pub(super) fn trust(&self, leader: NodeId, term: u64, duration: Duration) {
        let heard = Instant::now();
        let mut trust = self.trust.lock();
        let until = match *trust {
            Some(old) if old.term > term => return,
            Some(old) if old.term == term && duration.is_zero() => old.until,
            _ => heard + duration,
        };
        *trust = Some(Trust { leader, term, heard, until });
        if self.member.view.leader() != Some((leader, term)) {
            self.news.notify_one();
        }
    }

    pub(super) fn distrust(&self, leader: NodeId, term: u64) {
        let mut trust = self.trust.lock();
        if let Some(trust) = trust.as_mut().filter(|t| (t.leader, t.term) == (leader, term)) {
            trust.until = Instant::now();
            self.news.notify_one();
        }
    }

    pub(super) async fn keep_time(&self) -> Infallible {
        let timing = self.member.timing;
        let (mut roles, mut progress) = (self.raft.server_metrics(), self.raft.metrics());
        let (mut heartbeat_at, mut stood_at) = (Instant::now(), None);
        loop {
            let now = Instant::now();
            let (leads, shown_until) = self.metrics(|metrics| {
                (metrics.state.is_leader(), self.show_leadership(metrics, &mut heartbeat_at))
            });
            let can_store = self.member.journal.fault().is_none();
            self.raft.runtime_config().elect(can_store);
            if leads && heartbeat_at <= Instant::now() {
                heartbeat_at = now + timing.heartbeat;
                let _ = self.raft.trigger().heartbeat().await;
            }
            let mut turn =
                self.turn().filter(|turn| !leads && can_store && stood_at != Some(*turn));
            if let Some(due) = turn.take_if(|turn| *turn <= now) {
                stood_at = Some(due);
                let _ = self.raft.trigger().elect(true).await;
            }

            let wake_at = [shown_until, turn, leads.then_some(heartbeat_at)].into_iter().flatten();
            tokio::select! {
                biased;
                () = sleep_until(wake_at.fold(now + timing.lease(), Instant::min)) => {}
                () = self.news.notified() => {}
                Ok(()) = roles.changed() => {}
                Ok(()) = progress.changed(), if leads && shown_until.is_none() => {}
            }
        }
    }

    /// Greets the voters unasked, so that each can later bear witness to the other's past.
    ///
    /// Learners are many, so one greets only its last leader, unless it then hears from none.
    pub(super) async fn meet_voters(&self) -> Infallible {
        let Self { member, peers, .. } = self;
        loop {
            let voters: Vec<_> = peers.membership().voter_ids().collect();
            let meets_all = voters.contains(&peers.life()) || member.view.lacks_quorum();
            let last_leader = self.metrics(|metrics| metrics.vote.leader_id.voted_for);
            let wanted = voters.into_iter().filter(|voter| meets_all || *voter == last_leader);
            let others = wanted.map(|voter| voter.node).filter(|node| *node != peers.life().node);
            let present = others.filter(|node| member.state_of(*node).is_present());
            let met = join_all(present.map(|node| peers.introduce(node))).await;
            let all_met = met.iter().all(Result::is_ok);
            sleep(if all_met { member.timing.lease() } else { member.timing.heartbeat }).await;
        }
    }

    /// While this node leads, keeps every node in the group and the votes with healthy ones.
    pub(super) async fn keep_seats(&self) -> Infallible {
        let mut leadership = self.member.view.subscribe();
        loop {
            let _ = leadership.wait_for(|now| now.leader == Some(self.peers.life().node)).await;
            if self.member.journal.fault().is_some() {
                self.hand_over().await;
            } else if let Some(change) = self.next_change()
                && let Ok(Some(())) =
                    timeout(self.member.timing.patience(), self.make(change)).await
            {
                continue;
            }
            sleep(self.member.timing.heartbeat * 2).await;
        }
    }

    /// If this node leads, has the voter that is furthest ahead take over.
    pub(super) async fn hand_over(&self) {
        let me = self.peers.life();
        let successor = self.metrics(|metrics| {
            let voters = metrics.membership_config.voter_ids().filter(|voter| *voter != me);
            let responsive = voters.filter(|v| self.silence(*v) < self.member.timing.lease() / 2);
            let matched = metrics.replication.as_ref()?;
            responsive.max_by_key(|voter| matched.get(voter).copied())
        });
        let Some(successor) = successor else { return };
        let mut leadership = self.member.view.subscribe();
        let replaced = leadership.wait_for(|now| now.leader.is_some_and(|node| node != me.node));
        let transfer = async {
            let _ = self.raft.trigger().transfer_leader(successor).await;
            drop(replaced.await);
        };
        let _ = timeout(self.member.timing.lease(), transfer).await;
    }

    /// Updates the view, and says until when its leader holds.
    fn show_leadership(
        &self,
        metrics: &RaftMetrics<Types>,
        heartbeat_at: &mut Instant,
    ) -> Option<Instant> {
        let Self { member, peers, .. } = self;
        let (me, membership) = (peers.life(), &metrics.membership_config);
        peers.set_membership(membership.clone());
        let leader = self.leader(metrics).filter(|(_, until)| Instant::now() < *until);
        let voters = membership.voter_ids().filter(|life| peers.life_of(life.node) == *life);

        let own_term = || member.view.leader().filter(|l| l.0 == me.node).map(|(_, term)| term);
        let led = own_term();
        let voters = voters.map(|life| life.node).collect();
        member.view.show(leader.map(|(node, _)| node), metrics.current_term, voters);
        if own_term() != led {
            peers.contacts().clear();
            *heartbeat_at = Instant::now();
            if let Some(term) = led {
                self.resign(term);
            }
        }

        let health = member.context.health();
        if me.generation > 0 && membership.get_node(&me).is_none() {
            let message = "this node's raft history was lost or replaced, so it has no vote until \
                           a quorum of the others takes it back; if none is left, see `muster recover`";
            health.warn("raft-rejoining", &member.subject(), message);
        } else if me.generation > 0 {
            health.clear("raft-rejoining", &member.subject());
        }
        leader.map(|(_, until)| until)
    }

    /// The leader of the present term, and until when no other can be elected.
    fn leader(&self, metrics: &RaftMetrics<Types>) -> Option<(NodeId, Instant)> {
        let (me, lease, now) = (self.peers.life(), self.member.timing.lease(), Instant::now());
        if metrics.state.is_leader() {
            let age = match metrics.membership_config.voter_ids().eq([me]) {
                true => Duration::ZERO,
                false => metrics.last_quorum_acked?.into_inner().elapsed(),
            };
            return Some((me.node, now + lease.checked_sub(age)?));
        }
        let trust = self.trust.lock().filter(|trust| trust.term == metrics.current_term)?;
        // A learner hears from the leader seldom, and relies on the failure detector meanwhile.
        let alive = self.member.state_of(trust.leader) == MemberState::Alive;
        Some((trust.leader, if alive { trust.until } else { trust.until.min(trust.heard + lease) }))
    }

    /// When this node should stand for election, if it hears no more from the leader.
    fn turn(&self) -> Option<Instant> {
        let (trust, timing) = ((*self.trust.lock())?, self.member.timing);
        let membership = self.peers.membership();
        let mut heirs = membership.voter_ids().filter(|v| v.node != trust.leader);
        let rank = heirs.position(|heir| heir == self.peers.life())?;
        Some(trust.heard + timing.lease() + timing.candidacy(rank))
    }

    /// Tells the members at once that this node no longer leads; learners would not soon notice.
    fn resign(&self, term: u64) {
        let (notice, me) = (encode(&Request::Resign(term)), self.peers.life().node);
        for node in self.member.nodes.lock().iter().filter(|node| **node != me) {
            let _ = self.member.channel.send(*node, Lane::Control, notice.clone());
        }
    }

    fn next_change(&self) -> Option<Change> {
        let nodes = self.member.nodes.lock().clone();
        self.metrics(|metrics| {
            let group: Vec<_> = nodes.iter().map(|node| self.assess(*node, metrics)).collect();
            seating::plan(metrics.membership_config.membership(), &group, self.member.config.voters)
        })
    }

    fn assess(&self, node: NodeId, metrics: &RaftMetrics<Types>) -> Candidate {
        let (member, life) = (&self.member, self.peers.life_of(node));
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&life)?);
        let caught_up = matched.is_some()
            && matched.next_index() + LAG_ENTRIES_MAX >= metrics.local_committed.next_index();
        let (silence, lease) = (self.silence(life), member.timing.lease());
        let health = if life == self.peers.life() {
            Health::Leading
        } else if silence > member.config.replace_after.max(lease) {
            Health::Lost
        } else if caught_up && silence < lease && member.state_of(node) == MemberState::Alive {
            Health::Ready
        } else {
            Health::Lagging
        };
        candidate(&member.context, life, health)
    }

    async fn make(&self, change: Change) -> Option<()> {
        let membership = self.metrics(|metrics| metrics.membership_config.clone());
        let change = match change {
            Change::AddLearners(lives) => ChangeMembers::AddNodes(
                lives.into_iter().map(|life| (life, EmptyNode {})).collect(),
            ),
            Change::RemoveLearners(lives) => ChangeMembers::RemoveNodes(lives),
            Change::SetVoters(voters) => {
                // A learner may have died since its last heartbeat, and would cost the quorum.
                let seated: BTreeSet<_> = membership.voter_ids().collect();
                for newcomer in voters.difference(&seated) {
                    self.peers.call::<()>(*newcomer, Call::Ping, None).await.ok()?;
                }
                tracing::info!(group = self.member.group, ?voters, "changing the voters");
                ChangeMembers::ReplaceAllVoters(voters)
            }
        };
        self.raft.change_membership(change, true).await.ok().map(drop)
    }

    fn silence(&self, life: Life) -> Duration {
        let since = self.peers.contacts().get(&life).and_then(|contact| contact.silent_since);
        since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}
