//! The side of a repair that decodes the other's cells, and hands out what it lacks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::message::{Opening, Session};
use crate::facts::Entry;
use crate::facts::index::{Index, Shard, Span};
use crate::facts::replica::Replica;
use crate::facts::sketch::{Cell, Decoder, EntryId};
use crate::{NodeId, Priority};

/// The most entries offered to a peer that has none in a span. A fuller span must be split.
const OFFER_ENTRIES_MAX: usize = 1 << 14;

#[derive(Debug, Default)]
pub(super) struct Responder {
    sessions: BTreeMap<(Shard, NodeId), Served>,
}

/// What a link allows a session.
#[derive(Debug, Clone, Copy)]
pub(super) struct Terms {
    /// How long the session outlives its last message.
    pub(super) lifetime: Duration,
    pub(super) broadcast: bool,
}

impl Terms {
    /// How many peers are served at once in one shard. The others overhear the repair, or turn to
    /// those that have been served. A spare place keeps a vanished peer from delaying `safety`.
    fn peers_max(self, shard: Shard) -> usize {
        match (self.broadcast, shard.priority) {
            (false, _) => 4,
            (true, Priority::Safety) => 2,
            (true, _) => 1,
        }
    }
}

#[derive(Debug)]
struct Served {
    session: Session,
    terms: Terms,
    expires: Instant,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    Searching { span: Span, count: usize, before: u64, thorough: bool, decoder: Decoder },
    Offering(VecDeque<EntryId>),
}

#[derive(Debug)]
pub(super) enum Step {
    More { count: usize },
    Found(Difference),
}

/// How a span differs between this node, as of sequence `before`, and a peer.
#[derive(Debug)]
pub(super) struct Difference {
    pub(super) span: Span,
    pub(super) before: u64,
    /// What only this node holds.
    pub(super) ours: BTreeSet<EntryId>,
    /// How many of those are on offer.
    pub(super) offered: usize,
    /// What only the peer holds, starting with `put_off` entries that look replaced.
    pub(super) lacking: Vec<EntryId>,
    pub(super) put_off: usize,
}

impl Responder {
    /// Starts a session in place of the peer's last, unless too many others are being served.
    pub(super) fn open(
        &mut self,
        peer: NodeId,
        opening: &Opening,
        replica: &Replica,
        terms: Terms,
        now: Instant,
    ) -> bool {
        let peers_max = terms.peers_max(opening.session.shard);
        let &Opening { session, span, thorough, .. } = opening;
        self.sessions.retain(|key, served| *key != (session.shard, peer) && now < served.expires);
        if self.sessions.keys().filter(|(shard, _)| *shard == session.shard).count() >= peers_max {
            return false;
        }
        let (count, sketch) = replica.index(session.shard).sketch(span);
        let (before, decoder) = (replica.next_sequence(), Decoder::new(sketch));
        let stage = Stage::Searching { span, count, before, thorough, decoder };
        self.sessions.insert(
            (session.shard, peer),
            Served { session, terms, expires: now + terms.lifetime, stage },
        );
        true
    }

    /// Takes the peer's cells from position `start`. No cells at all mean that it has no entries.
    pub(super) fn extend(
        &mut self,
        peer: NodeId,
        session: Session,
        start: usize,
        cells: &[Cell],
        index: &Index,
        now: Instant,
    ) -> Option<Step> {
        let stage = self.stage(peer, session, now)?;
        let Stage::Searching { span, count, before, thorough, ref mut decoder } = *stage else {
            return None;
        };
        if start != decoder.received() {
            return None;
        }
        let differing = match cells {
            [] if start == 0 && count <= OFFER_ENTRIES_MAX => {
                Some(index.within(span).map(|held| held.entry.place().id()).collect())
            }
            _ => decoder.extend(cells).cloned(),
        };
        let Some(differing) = differing else { return Some(Step::More { count }) };

        // Where both sides have an entry for one record, the newer has probably replaced the
        // older. If not, the older is all that differs in the next round, and goes then.
        let newest: BTreeMap<_, _> = differing.iter().map(|id| (id.record(), *id)).collect();
        let (ours, theirs): (BTreeSet<_>, BTreeSet<_>) =
            differing.iter().partition(|id| index.get(**id).is_some());
        let outdated =
            |id: &EntryId, by: &BTreeSet<EntryId>| !thorough && by.contains(&newest[&id.record()]);
        let offers: VecDeque<_> =
            ours.iter().copied().filter(|id| !outdated(id, &theirs)).collect();
        let (mut lacking, wanted): (Vec<_>, Vec<_>) =
            theirs.iter().partition(|id| outdated(id, &ours));
        let (offered, put_off) = (offers.len(), lacking.len());
        lacking.extend(wanted);
        *stage = Stage::Offering(offers);
        if offered == 0 {
            self.sessions.remove(&(session.shard, peer));
        }
        Some(Step::Found(Difference { span, before, ours, offered, lacking, put_off }))
    }

    /// The next entries on offer, and how many are left.
    pub(super) fn take(
        &mut self,
        peer: NodeId,
        session: Session,
        bytes_max: usize,
        index: &Index,
        now: Instant,
    ) -> Option<(Vec<Entry>, usize)> {
        let Stage::Offering(offers) = self.stage(peer, session, now)? else { return None };
        let (entries, remaining) = (next_chunk(offers, index, bytes_max), offers.len());
        if remaining == 0 {
            self.sessions.remove(&(session.shard, peer));
        }
        Some((entries, remaining))
    }

    /// Withdraws the offers of entries that everyone in range has just been sent.
    pub(super) fn withdraw(&mut self, entries: &[Entry]) {
        let sent: BTreeSet<_> = entries.iter().map(|entry| entry.place().id()).collect();
        for served in self.sessions.values_mut() {
            if let Stage::Offering(offers) = &mut served.stage
                && served.terms.broadcast
            {
                offers.retain(|id| !sent.contains(id));
            }
        }
    }

    pub(super) fn forget(&mut self, peer: NodeId) {
        self.sessions.retain(|(_, served), _| *served != peer);
    }

    fn stage(&mut self, peer: NodeId, session: Session, now: Instant) -> Option<&mut Stage> {
        let served = self
            .sessions
            .get_mut(&(session.shard, peer))
            .filter(|served| served.session == session)?;
        served.expires = now + served.terms.lifetime;
        Some(&mut served.stage)
    }
}

/// Takes at least one entry, and more up to `bytes_max`, skipping those that are gone by now.
pub(super) fn next_chunk(
    ids: &mut VecDeque<EntryId>,
    index: &Index,
    bytes_max: usize,
) -> Vec<Entry> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    while let Some(id) = ids.front() {
        if let Some(entry) = index.get(*id) {
            bytes += entry.bytes().len();
            if bytes > bytes_max && !entries.is_empty() {
                break;
            }
            entries.push(entry.clone());
        }
        ids.pop_front();
    }
    entries
}
