//! What is known of one neighbour's clocks.
//!
//! A beacon arrives after it was sent, so each one bounds from below how far the sender's uptime
//! leads ours. The sender's echo of its own bound is our bound from above. No delay, loss or
//! asymmetry can make either wrong, only wide.

use super::beacon::{Beacon, Echo};
use super::config::Limits;
use super::timestamp::Micros;
use crate::NodeId;

/// A base, and how far the truth may be from it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate {
    pub(super) base: Micros,
    pub(super) error: Micros,
}

impl Estimate {
    pub(super) fn exact(base: Micros) -> Self {
        Self { base, error: 0 }
    }

    pub(super) fn agrees(self, other: Self, limits: &Limits) -> bool {
        (self.base - other.base).abs() <= limits.skew + self.error + other.error
    }
}

#[derive(Debug)]
pub(super) struct Peer {
    /// The latest that it sent.
    pub(super) beacon: Beacon,
    pub(super) heard_at: Micros,
    /// When the beacon is too old to count.
    pub(super) expires_at: Micros,
    pub(super) echoed_at: Option<Micros>,
    /// Bounds at `heard_at` on its uptime less ours.
    lead_min: Micros,
    lead_max: Option<Micros>,
}

impl Peer {
    /// The peer as one beacon shows it. `echo` is what the beacon says of us.
    pub(super) fn new(beacon: Beacon, echo: Option<Echo>, now: Micros, lifetime: Micros) -> Self {
        let lead_min = beacon.uptime - now;
        let lead_max = echo.map(|echo| lead_min.max(-echo.lead_min));
        Self {
            beacon,
            heard_at: now,
            expires_at: now + lifetime,
            echoed_at: None,
            lead_min,
            lead_max,
        }
    }

    /// Takes in what a further beacon shows, and keeps whichever bounds are tighter.
    pub(super) fn update(&mut self, mut new: Self, limits: &Limits) {
        if new.beacon.epoch == self.beacon.epoch {
            if new.beacon.uptime < self.beacon.uptime {
                return;
            }
            let (old_min, old_max) = self.lead(new.heard_at, limits);
            let lead_min = new.lead_min.max(old_min);
            let lead_max = new.lead_max.into_iter().chain(old_max).min();
            // Bounds that cross mean a drift beyond the limit, so only the new ones are kept.
            if lead_max.is_none_or(|lead_max| lead_min <= lead_max) {
                (new.lead_min, new.lead_max) = (lead_min, lead_max);
            }
            new.echoed_at = self.echoed_at;
        }
        *self = new;
    }

    pub(super) fn echo(&self, node: NodeId, now: Micros, limits: &Limits) -> Echo {
        Echo { node, epoch: self.beacon.epoch, lead_min: self.lead(now, limits).0 }
    }

    /// The base of its mesh time on our uptime, once a round trip has bounded it.
    pub(super) fn mesh(&self, now: Micros, limits: &Limits) -> Option<Estimate> {
        let (min, max) = self.lead(now, limits);
        let error = (max? - min + 1) / 2;
        Some(Estimate { base: self.beacon.base + min + error, error })
    }

    /// The same for its wall clock.
    pub(super) fn wall(&self, now: Micros, limits: &Limits) -> Option<Estimate> {
        let mesh = self.mesh(now, limits)?;
        Some(Estimate { base: mesh.base + self.beacon.skew, ..mesh })
    }

    /// Like [`Peer::mesh`], but before a round trip it guesses that the beacon took at most `delay`.
    pub(super) fn guess(&self, delay: Micros, now: Micros, limits: &Limits) -> Estimate {
        let base = self.beacon.base + self.lead_min + delay / 2;
        self.mesh(now, limits).unwrap_or(Estimate { base, error: delay / 2 })
    }

    fn lead(&self, now: Micros, limits: &Limits) -> (Micros, Option<Micros>) {
        let drift = limits.divergence(now - self.heard_at);
        (self.lead_min - drift, self.lead_max.map(|max| max + drift))
    }
}
