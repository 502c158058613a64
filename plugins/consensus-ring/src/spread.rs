//! Gets a verdict to the members. Any that misses it demands it.

use std::time::Duration;

use futures::future::join_all;
use muster::net::LinkId;
use muster::plugin::Link;
use muster::{Lane, NodeId};
use tokio::time::sleep;

use crate::member::Member;
use crate::verdict::{Announcement, Verdict};
use crate::wire::{Request, encode};

/// A member that has heard so many others send a verdict need not.
const SENDERS_TO_KEEP_QUIET: usize = 3;
/// One that has sent it stops once so many others have: on a chain, one on each side.
const SENDERS_TO_STOP: usize = 2;
const SENDS_MAX: u32 = 4;
const TURNS_FOR_EACH_HEARER: u32 = 3;

impl Member {
    /// On a radio one frame serves all in range, and they pass it on. Telling each far member by
    /// itself would take a search and a transfer for every one, all at once.
    pub(crate) async fn announce(&self, announcement: Announcement) {
        self.handle_announcement(announcement.clone());
        let mut singly = self.others_in(&announcement);
        if self.radios().next().is_some() {
            self.senders.lock().clear();
            self.send_by_wire(&announcement);
            self.repeat(&announcement).await;
            // These two cannot demand a first verdict, since they would be taken to have restarted.
            let Verdict { host, backup, .. } = announcement.verdict;
            let senders = self.senders.lock();
            singly.retain(|it| [Some(host), backup].contains(&Some(*it)) && !senders.contains(it));
        }
        let request = Request::Announce(announcement);
        join_all(singly.into_iter().map(|node| self.call(node, &request))).await;
    }

    /// Takes a verdict that came `from` a member, and passes it on if this node has a radio.
    pub(crate) fn overhear(&self, announcement: Announcement, from: NodeId, link: LinkId) {
        let by_air = self.messenger.links()[link.0].broadcast;
        let generation = Some(announcement.verdict.generation);
        if self.handle_announcement(announcement.clone()) && self.radios().next().is_some() {
            self.senders.lock().clear();
            if by_air {
                self.send_by_wire(&announcement);
            }
            let member = self.clone();
            self.context.spawn(async move { member.repeat(&announcement).await });
        }
        if by_air && self.roles.borrow().generation == generation {
            self.senders.lock().insert(from);
        }
    }

    pub(crate) fn radios(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        let links = self.messenger.links().iter().enumerate();
        links.filter(|(_, link)| link.broadcast).map(|(id, link)| (LinkId(id), link))
    }

    /// Broadcasts a verdict until the neighbours seem to have it.
    async fn repeat(&self, announcement: &Announcement) {
        let (generation, own) = (announcement.verdict.generation, self.context.id());
        let bytes = encode(&Request::Announce(announcement.clone()));
        let airtime = self.radios().map(|(_, link)| link.transit(bytes.len())).max();
        let neighbours = self.messenger.neighbours().borrow().clone();
        let is_radio = |link: &&LinkId| self.messenger.links()[link.0].broadcast;
        let hearers = neighbours.values().filter(is_radio).count();
        let window = airtime.unwrap_or_default() * TURNS_FOR_EACH_HEARER * hearers as u32;
        for sends in 0..SENDS_MAX {
            // The hearers draw different turns, so that each can hear the earlier ones.
            let draw = blake3::hash(&encode(&(own, generation, sends))).as_bytes()[0];
            let turn = window * draw.into() / u8::MAX.into();
            let (wait, enough) = match sends {
                0 if generation.leader == own => (Duration::ZERO, SENDERS_TO_KEEP_QUIET),
                0 => (turn, SENDERS_TO_KEEP_QUIET),
                _ => (2 * window + turn, hearers.min(SENDERS_TO_STOP)),
            };
            sleep(wait).await;
            let is_current = self.roles.borrow().generation == Some(generation);
            if !is_current || self.senders.lock().len() >= enough {
                return;
            }
            for (link, _) in self.radios() {
                _ = self.channel.broadcast(link, Lane::Control, bytes.clone());
            }
        }
    }

    fn send_by_wire(&self, announcement: &Announcement) {
        if self.messenger.links().iter().any(|link| !link.broadcast) {
            let channel = self.channel.without_broadcast();
            let bytes = encode(&Request::Announce(announcement.clone()));
            for node in self.others_in(announcement) {
                _ = channel.send(node, Lane::Control, bytes.clone());
            }
        }
    }

    fn others_in(&self, announcement: &Announcement) -> Vec<NodeId> {
        let members = announcement.verdict.reports.iter().map(|report| report.node);
        members.filter(|node| *node != self.context.id()).collect()
    }
}
