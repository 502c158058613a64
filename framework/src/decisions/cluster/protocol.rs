//! The protocol, without I/O. Times count from the node's start.
//!
//! Every node starts as a lead, and follows the highest identity that it hears. The lead numbers a
//! beacon each period, and each node passes a new number on once. When no new number comes, a node
//! leads again and remembers the last one, so that an echo cannot bring a dead lead back.

use std::time::Duration;

use rand::RngExt as _;
use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::plugin::Link;

/// A beacon with the kernel's framing.
const BEACON_BYTES: usize = 40;
const PERIOD_MIN: Duration = Duration::from_secs(5);
/// One node's beacons take at most about one part in this many of a link.
const PERIOD_BEACONS: u32 = 4000;
const GAP_MIN: Duration = Duration::from_millis(50);
/// A node that hears this many copies on a shared channel keeps its own to itself.
const COPIES_ENOUGH: u8 = 2;

/// Names a cluster. The highest prevails. Leads differ, so equal ids do no harm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::decisions) struct Identity {
    /// Puts residents before passing nodes, and higher tiers before lower.
    pub(super) rank: u8,
    #[serde(with = "postcard::fixint::be")]
    pub(super) id: u32,
    pub(in crate::decisions) lead: NodeId,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Beacon {
    pub(super) identity: Identity,
    pub(super) sequence: u32,
    /// How often a new number comes over the slowest link on the way here.
    pub(super) period_seconds: u32,
    /// How long the number has been held beyond the usual, on the way here.
    pub(super) age_milliseconds: u32,
}

/// The timers of one link.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pace {
    pub(super) period: Duration,
    /// The least time between two beacons.
    gap: Duration,
    /// On a shared channel, beacons wait for up to this long, so as not to collide.
    jitter: Duration,
}

impl Pace {
    pub(super) fn of(link: &Link) -> Self {
        let latency = if link.broadcast { Duration::ZERO } else { link.latency };
        let cost = link.transit(BEACON_BYTES) - latency;
        let period = Duration::from_secs((cost * PERIOD_BEACONS).as_secs()).max(PERIOD_MIN);
        let jitter = if link.broadcast { cost * 30 } else { Duration::ZERO };
        Self { period, gap: (cost * 30).max(GAP_MIN), jitter }
    }
}

/// One node's state. Its size depends on its links alone.
#[derive(Debug)]
pub(super) struct Cluster {
    own: Identity,
    own_sequence: u32,
    followed: Identity,
    sequence: u32,
    period: Duration,
    /// When the number arrived, and how old it was then.
    heard: (Duration, Duration),
    /// How many times the neighbours have been asked for the next number.
    reminders: u32,
    /// The last lead that went silent, and its last number.
    retired: Option<(Identity, u32)>,
    pub(super) outlets: Vec<Outlet>,
}

/// What is to be sent on one link.
#[derive(Debug)]
pub(super) struct Outlet {
    pace: Pace,
    sent: Option<Duration>,
    /// The earliest time for the beacon that is owed.
    owed: Option<Duration>,
    /// The wait beyond that, once it has been drawn.
    jitter: Option<Duration>,
    copies: u8,
}

impl Cluster {
    pub(super) fn new(own: Identity, links: impl IntoIterator<Item = Pace>) -> Self {
        let outlet = |pace| Outlet { pace, sent: None, owed: None, jitter: None, copies: 0 };
        let mut cluster = Self {
            own,
            own_sequence: 0,
            followed: own,
            sequence: 0,
            period: PERIOD_MIN,
            heard: Default::default(),
            reminders: 0,
            retired: None,
            outlets: links.into_iter().map(outlet).collect(),
        };
        cluster.lead(Duration::ZERO, true);
        cluster
    }

    pub(super) fn identity(&self) -> Identity {
        self.followed
    }

    pub(super) fn handle_beacon(&mut self, link: usize, beacon: Beacon, now: Duration) {
        let Beacon { identity, sequence, .. } = beacon;
        let period = Duration::from_secs(beacon.period_seconds.into()).max(PERIOD_MIN);
        let age = Duration::from_millis(beacon.age_milliseconds.into());
        let echo = self.retired.is_some_and(|(it, last)| it == identity && sequence <= last);
        if echo || age >= lifetime(period) || link >= self.outlets.len() {
            return;
        }
        let (heard, held) = ((identity, sequence), (self.followed, self.sequence));
        if heard > held && identity.lead == self.own.lead {
            // The others still follow this node's previous start.
            (self.own, self.own_sequence) = (identity, sequence.max(self.own_sequence));
            self.lead(now, true);
        } else if heard > held {
            let news = identity != self.followed;
            (self.followed, self.sequence, self.period) = (identity, sequence, period);
            (self.heard, self.reminders) = ((now, age), 0);
            self.owe_all(now, news);
            self.outlets[link].copies = 1;
        } else if heard == held {
            self.outlets[link].copies = self.outlets[link].copies.saturating_add(1);
        } else if identity != self.followed || age > period {
            self.outlets[link].owe(now, true);
        }
    }

    /// A neighbour appeared, and may be of another cluster.
    pub(super) fn handle_neighbour(&mut self, link: usize, now: Duration) {
        if let Some(outlet) = self.outlets.get_mut(link) {
            outlet.owe(now, true);
        }
    }

    /// A hint that a node is out of reach.
    pub(super) fn handle_lost(&mut self, node: NodeId, now: Duration) {
        if node == self.followed.lead && self.followed != self.own {
            self.retired = Some((self.followed, self.sequence));
            self.lead(now, true);
        }
    }

    /// A hint that a node is back.
    pub(super) fn handle_returned(&mut self, node: NodeId, now: Duration) {
        self.retired.take_if(|(identity, _)| identity.lead == node);
        if self.followed == self.own {
            self.lead(now, true);
        }
    }

    /// The next beacon to send, and the link for it.
    pub(super) fn poll_transmit(
        &mut self,
        now: Duration,
        rng: &mut impl rand::Rng,
    ) -> Option<(usize, Beacon)> {
        if now >= self.next_step() {
            self.step(now);
        }
        let link = self.outlets.iter_mut().position(|outlet| outlet.poll(now, rng))?;
        let pace = self.outlets[link].pace;
        let held = now.saturating_sub(self.heard.0).saturating_sub(pace.gap + pace.jitter);
        let beacon = Beacon {
            identity: self.followed,
            sequence: self.sequence,
            period_seconds: self.period.max(pace.period).as_secs().try_into().unwrap_or(u32::MAX),
            age_milliseconds: (self.heard.1 + held).as_millis().try_into().unwrap_or(u32::MAX),
        };
        Some((link, beacon))
    }

    /// When to call [`Cluster::poll_transmit`] again, once it has returned `None`.
    pub(super) fn poll_timeout(&self) -> Duration {
        self.outlets.iter().filter_map(Outlet::due).fold(self.next_step(), Duration::min)
    }

    /// A lead steps each period. A follower asks at 1.5, 2, 2.5 and 3 periods, then gives up.
    fn next_step(&self) -> Duration {
        let (arrived, age) = self.heard;
        if self.followed == self.own {
            return arrived + self.period;
        }
        arrived + (self.period * (3 + self.reminders) / 2).saturating_sub(age)
    }

    fn step(&mut self, now: Duration) {
        let age = self.heard.1 + now.saturating_sub(self.heard.0);
        if self.followed == self.own {
            self.lead(now, false);
        } else if age >= lifetime(self.period) {
            self.handle_lost(self.followed.lead, now);
        } else {
            self.reminders += 1;
            let period = self.period;
            for outlet in self.outlets.iter_mut().filter(|outlet| outlet.pace.period <= period) {
                outlet.owe(now, true);
            }
        }
    }

    fn lead(&mut self, now: Duration, news: bool) {
        self.own_sequence = self.own_sequence.saturating_add(1);
        (self.followed, self.sequence) = (self.own, self.own_sequence);
        (self.heard, self.reminders) = ((now, Duration::ZERO), 0);
        let periods = self.outlets.iter().map(|outlet| outlet.pace.period);
        self.period = periods.min().unwrap_or(PERIOD_MIN);
        self.owe_all(now, news);
    }

    fn owe_all(&mut self, now: Duration, news: bool) {
        self.outlets.iter_mut().for_each(|outlet| outlet.owe(now, news));
    }
}

impl Outlet {
    /// News leaves soon. A mere new number waits for the link's period, which spares a gateway's
    /// radio the pace of its wire.
    fn owe(&mut self, now: Duration, news: bool) {
        let rest = if news { self.pace.gap } else { self.pace.period * 3 / 4 };
        let earliest = self.sent.map_or(now, |sent| now.max(sent + rest));
        self.owed = Some(self.owed.map_or(earliest, |owed| owed.min(earliest)));
        self.copies = 0;
    }

    fn due(&self) -> Option<Duration> {
        Some(self.owed? + self.jitter.unwrap_or_default())
    }

    /// Whether to send now.
    fn poll(&mut self, now: Duration, rng: &mut impl rand::Rng) -> bool {
        if self.owed.is_some() && self.jitter.is_none() {
            self.jitter = Some(self.pace.jitter.mul_f64(rng.random()));
        }
        if self.due().is_none_or(|due| now < due) {
            return false;
        }
        (self.owed, self.jitter, self.sent) = (None, None, Some(now));
        self.pace.jitter.is_zero() || self.copies < COPIES_ENOUGH
    }
}

fn lifetime(period: Duration) -> Duration {
    period * 7 / 2
}
