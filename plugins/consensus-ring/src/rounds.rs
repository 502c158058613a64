//! Drives the [`Election`]: measures, passes tokens on, and spreads verdicts.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use muster::identity::Role;
use muster::plugin::{MemberState, Members};
use muster::{Context, NodeId};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until};

use crate::election::{Election, Falsified, Step, Token};
use crate::member::{Member, Shared};
use crate::score::{Metrics, best_link};
use crate::timing::Timing;
use crate::verdict::{Announcement, Fitness, Generation, Report};
use crate::wire::{Request, Response};

/// Nothing signals a new round trip or a silent member's next frame, so both are looked at.
const LOOK_INTERVAL: Duration = Duration::from_secs(60);
const LOOK_INTERVAL_WHILE_SILENT: Duration = Duration::from_secs(1);
/// A member with no role may never write again, so its disk gets another chance after this long.
const FAILING_FOR: Duration = Duration::from_secs(1800);
/// A member that is several hops away may never be overheard, so it is tried again.
const SILENCE_ROUND_TRIPS_MAX: u32 = 500;

pub(crate) struct Rounds {
    election: Mutex<Election>,
    /// The verdict that counts here, as it can be shown to others.
    announcement: Mutex<Option<Announcement>>,
    /// Members that did not answer, and since when.
    silent: Mutex<BTreeMap<NodeId, Instant>>,
    changed: Notify,
    period: Duration,
}

impl Rounds {
    pub(crate) fn new(context: &Context, period: Duration) -> Self {
        // Small, to be short on the wire, and most likely not the last start's.
        let first_attempt = context.incarnation() % (1 << 13);
        let election = Mutex::new(Election::new(context.id(), first_attempt, Instant::now()));
        Self {
            election,
            announcement: Mutex::default(),
            silent: Mutex::default(),
            changed: Notify::new(),
            period,
        }
    }

    /// On a radio, membership takes many minutes to give a node up. Rounds need not wait for that.
    pub(crate) fn note_silence(&self, node: NodeId) {
        self.silent.lock().insert(node, Instant::now());
        self.changed.notify_one();
    }

    /// Feeds the election, and publishes the roles that follow.
    pub(crate) fn update<T>(&self, member: &Shared, feed: impl FnOnce(&mut Election) -> T) -> T {
        let mut election = self.election.lock();
        let (output, roles) = (feed(&mut election), election.roles());
        member.leadership.send_if_modified(|leadership| {
            let old = leadership.clone();
            let number = roles.generation.map_or(0, |generation| u64::from(generation.number));
            let leader = roles.host.filter(|_| !election.is_merging());
            if leader.is_some() && leader != old.leader {
                leadership.term = (2 * number + u64::from(roles.taken_over)).max(old.term + 1);
            }
            (leadership.leader, leadership.quorum) = (leader, leader.is_some());
            leadership.voters = roles.host.into_iter().chain(roles.backup).collect();
            *leadership != old
        });
        member.roles.send_if_modified(|old| std::mem::replace(old, roles.clone()) != roles);
        self.changed.notify_one();
        output
    }
}

impl Member {
    pub(crate) async fn run_rounds(self, mut members: watch::Receiver<Members>) {
        let (mut known, mut disk_failed) = (Members::new(), self.disk_failed.clone());
        loop {
            let current = members.borrow_and_update().clone();
            let current = self.doubt_the_silent(current);
            if current != known {
                known.clone_from(&current);
                self.rounds.update(&self, |it| it.handle_members(current, Instant::now()));
            }
            let timing = self.timing();
            let due = self.rounds.election.lock().poll_timeout(timing);
            tokio::select! {
                biased;
                Ok(()) = members.changed() => {}
                Ok(()) = disk_failed.changed() => {
                    if self.fitness() == Fitness::Failing {
                        self.rounds.update(&self, |it| it.handle_disk_failure(Instant::now()));
                    }
                }
                () = self.rounds.changed.notified() => {}
                () = sleep_until(due.min(Instant::now() + self.look_interval())) => {
                    match self.rounds.update(&self, |it| it.poll(Instant::now(), timing)) {
                        Some(Step::Start(token)) => self.context.spawn(self.clone().pass(token)),
                        Some(Step::Demand(leader)) => self.context.spawn(self.clone().insist(leader)),
                        None => {}
                    }
                }
            }
        }
    }

    pub(crate) async fn handle_token(self, mut token: Token) {
        if !self.rounds.election.lock().admit(&token) {
            return;
        }
        let (report, leads) = (self.report(), token.generation.leader == self.context.id());
        let verdict =
            self.rounds.update(&self, |it| it.handle_token(&mut token, report, Instant::now()));
        if let Some(verdict) = verdict {
            self.announce(verdict.sign(self.context.credentials())).await;
        } else if !leads {
            self.pass(token).await;
        }
    }

    /// Returns whether the verdict is new here, and counts.
    pub(crate) fn handle_announcement(&self, announcement: Announcement) -> bool {
        if !announcement.is_authentic(self.context.roster()) {
            self.context.health().counter("ring_verdicts_rejected").add(1);
            return false;
        }
        let leader = announcement.verdict.generation.leader;
        let outcome = self.rounds.update(self, |election| {
            let counts = election.handle_verdict(&announcement.verdict, Instant::now())?;
            if counts {
                *self.rounds.announcement.lock() = Some(announcement);
            }
            Ok(counts)
        });
        if outcome == Err(Falsified) {
            let name = self.context.roster().name(leader);
            let message = format!("{name} announced a host that its own figures do not support");
            self.context.health().counter("ring_verdicts_rejected").add(1);
            self.context.health().warn("ring-verdict-rejected", &name, message);
        }
        outcome == Ok(true)
    }

    pub(crate) fn handle_demand(&self, from: NodeId, theirs: Option<Generation>) -> Response {
        let known =
            self.rounds.announcement.lock().clone().filter(|Announcement { verdict, .. }| {
                // A node that has restarted may have lost commands, so it gets a role only by a round.
                let restarted =
                    theirs.is_none() && [Some(verdict.host), verdict.backup].contains(&Some(from));
                Some(verdict.generation) > theirs && verdict.includes(from) && !restarted
            });
        known.map(Response::Verdict).unwrap_or_else(|| {
            self.rounds.update(self, |election| election.handle_appeal(Instant::now()));
            Response::Done
        })
    }

    /// Mends a disagreement about roles with a peer that goes by the verdict `theirs`.
    pub(crate) async fn reconcile(&self, peer: NodeId, theirs: Option<Generation>) {
        let Some(ours) = self.rounds.announcement.lock().clone() else { return };
        let generation = Some(ours.verdict.generation);
        if theirs > generation {
            self.demand(peer, generation).await;
        } else if theirs < generation && (theirs.is_some() || peer != ours.verdict.host) {
            self.call(peer, &Request::Announce(ours)).await;
        }
    }

    /// Hands the token to the next member that takes it.
    async fn pass(self, mut token: Token) {
        while !token.ahead.is_empty() {
            let next = token.ahead.remove(0);
            if next == self.context.id() {
                return self.finish(token);
            }
            let gone = self.rounds.election.lock().is_gone(next);
            if !gone && self.call(next, &Request::Token(token.clone())).await.is_some() {
                return;
            }
        }
    }

    /// Not async, so that the futures of passing and handling a token do not contain each other.
    fn finish(&self, token: Token) {
        self.context.spawn(self.clone().handle_token(token));
    }

    /// The leader's last verdict may be one that this node cannot accept, as when it is about an
    /// earlier report and the later round was lost. Only a new round helps then.
    async fn insist(self, leader: NodeId) {
        let ours = || self.roles.borrow().generation;
        let offered = self.demand(leader, ours()).await;
        if offered > ours() {
            self.demand(leader, offered).await;
        }
    }

    /// Asks for a verdict `after` this one, and says which was offered. A member that has none
    /// starts a round.
    async fn demand(&self, of: NodeId, after: Option<Generation>) -> Option<Generation> {
        let Response::Verdict(announcement) = self.call(of, &Request::Demand(after)).await? else {
            return None;
        };
        let offered = announcement.verdict.generation;
        self.handle_announcement(announcement);
        Some(offered)
    }

    fn timing(&self) -> Timing {
        let slowest = self.round_trips().max().unwrap_or_default();
        let timing = Timing::new(self.ring().len(), slowest, self.rounds.period);
        let members = self.rounds.election.lock().others().len() + 1;
        // A gateway whose wires reach everyone has no use for its radio.
        let neighbours = self.messenger.neighbours().borrow().clone();
        let in_use = |id| neighbours.is_empty() || neighbours.values().any(|link| *link == id);
        let radio = self.radios().find(|(id, _)| in_use(*id));
        radio.map_or(timing, |(_, link)| timing.on_radio(link, members))
    }

    fn doubt_the_silent(&self, mut members: Members) -> Members {
        self.rounds.silent.lock().retain(|node, since| {
            let silent = self.messenger.last_heard(*node).is_none_or(|heard| heard < *since)
                && since.elapsed() < self.messenger.round_trip(*node) * SILENCE_ROUND_TRIPS_MAX;
            if let Some(state @ MemberState::Alive) = members.get_mut(node).filter(|_| silent) {
                *state = MemberState::Suspect;
            }
            silent
        });
        members
    }

    fn look_interval(&self) -> Duration {
        if self.rounds.silent.lock().is_empty() {
            LOOK_INTERVAL
        } else {
            LOOK_INTERVAL_WHILE_SILENT
        }
    }

    fn report(&self) -> Report {
        let neighbours = self.messenger.neighbours().borrow().clone();
        let working = neighbours.values().map(|link| &self.messenger.links()[link.0]);
        let (link_class, declared_kbps) = best_link(working);
        let speeds = neighbours.keys().filter_map(|node| self.messenger.bits_per_second(*node));
        let measured_kbps = speeds.max().unwrap_or(0) / 1000;
        let bandwidth_kbps = declared_kbps.min(measured_kbps.try_into().unwrap_or(u32::MAX));
        let round_trips: Vec<_> = self.round_trips().collect();
        let mean = round_trips.iter().sum::<Duration>() / round_trips.len().max(1) as u32;
        let successes = self.failures.load(Ordering::Relaxed).count_zeros();
        let metrics = Metrics {
            link_class,
            bandwidth_kbps,
            round_trip_ms: mean.as_millis().try_into().unwrap_or(u16::MAX),
            probe_success_percent: (100 * successes / u32::BITS) as u8,
        };
        let (node, roles) = (self.context.id(), self.roles.borrow().clone());
        let catching_up = roles.host == Some(node) && !self.is_hosting();
        Report {
            node,
            fitness: self.fitness(),
            metrics,
            follows: roles.source.filter(|_| catching_up).or(roles.host),
            applied: self.head.borrow().index,
        }
    }

    fn fitness(&self) -> Fitness {
        let failed = self.disk_failed.borrow().is_some_and(|at| at.elapsed() < FAILING_FOR);
        match self.context.credentials().certificate().subject().role {
            _ if failed => Fitness::Failing,
            Role::Resident => Fitness::Resident,
            _ => Fitness::Passing,
        }
    }

    fn ring(&self) -> Vec<NodeId> {
        self.rounds.election.lock().ring()
    }

    fn round_trips(&self) -> impl Iterator<Item = Duration> {
        let others = self.rounds.election.lock().others();
        others.into_iter().map(|node| self.messenger.round_trip(node))
    }
}
