//! Gets a verdict to the members. Any that misses it demands it.

use futures::future::join_all;
use muster::net::LinkId;
use muster::plugin::Link;
use muster::{Lane, NodeId};
use tokio::time::sleep;

use crate::member::Member;
use crate::verdict::Announcement;
use crate::wire::{Request, encode};

/// A member that has heard a verdict so often leaves it to the others to repeat.
const COPIES_ENOUGH: u32 = 3;

impl Member {
    /// On a radio one frame serves all in range, and they pass it on. Telling each far member by
    /// itself would take a search and a transfer for every one, all at once.
    pub(crate) async fn announce(&self, announcement: Announcement) {
        self.handle_announcement(announcement.clone());
        let others = self.others_in(&announcement);
        let request = Request::Announce(announcement);
        if self.radios().next().is_some() {
            self.send_by_wire(&others, &request);
            self.send_by_air(&request);
        } else {
            join_all(others.into_iter().map(|node| self.call(node, &request))).await;
        }
    }

    /// Takes a verdict that came on `link`, and passes it on if this node has a radio.
    pub(crate) fn overhear(&self, announcement: Announcement, link: LinkId) {
        let generation = Some(announcement.verdict.generation);
        if self.handle_announcement(announcement.clone()) {
            *self.copies.lock() = 1;
            self.context.spawn(self.clone().repeat(announcement, link));
        } else if self.roles.borrow().generation == generation && self.is_radio(link) {
            let mut copies = self.copies.lock();
            *copies = copies.saturating_add(1);
        }
    }

    pub(crate) fn radios(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        let links = self.messenger.links().iter().enumerate();
        links.filter(|(_, link)| link.broadcast).map(|(id, link)| (LinkId(id), link))
    }

    async fn repeat(self, announcement: Announcement, heard_on: LinkId) {
        let Some((_, radio)) = self.radios().next() else { return };
        let generation = Some(announcement.verdict.generation);
        let others = self.others_in(&announcement);
        let request = Request::Announce(announcement);
        if self.is_radio(heard_on) {
            self.send_by_wire(&others, &request);
        }
        // The hearers draw different turns, so that each can hear the earlier ones.
        let draw = blake3::hash(&encode(&(self.context.id(), generation))).as_bytes()[0];
        let turns = 3 * self.messenger.neighbours().borrow().len() as u32;
        sleep(radio.transit(encode(&request).len()) * turns * draw.into() / u8::MAX.into()).await;
        if self.roles.borrow().generation == generation && *self.copies.lock() < COPIES_ENOUGH {
            self.send_by_air(&request);
        }
    }

    fn send_by_air(&self, request: &Request) {
        for (link, _) in self.radios() {
            _ = self.channel.broadcast(link, Lane::Control, encode(request));
        }
    }

    fn send_by_wire(&self, nodes: &[NodeId], request: &Request) {
        if self.messenger.links().iter().any(|link| !link.broadcast) {
            let (channel, bytes) = (self.channel.without_broadcast(), encode(request));
            nodes.iter().for_each(|node| _ = channel.send(*node, Lane::Control, bytes.clone()));
        }
    }

    fn others_in(&self, announcement: &Announcement) -> Vec<NodeId> {
        let members = announcement.verdict.reports.iter().map(|report| report.node);
        members.filter(|node| *node != self.context.id()).collect()
    }

    fn is_radio(&self, link: LinkId) -> bool {
        self.messenger.links()[link.0].broadcast
    }
}
