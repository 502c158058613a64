//! Takes what other nodes send, and hands it to the part that it is for.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::message::{self, Answer, Message, Opening, Session};
use super::responder::{Difference, Step, Terms};
use super::{Replicator, pace, retention};
use crate::facts::index::Span;
use crate::facts::sketch::Cell;
use crate::facts::{Entry, Source};
use crate::net::{self, Inbox, LinkId, Reply};
use crate::{NodeId, Priority};

/// The most messages of one channel that wait for the disk. More wait in the inbox.
const STORING_MAX: usize = 64;

impl Replicator {
    pub(super) async fn serve_entries(self: Arc<Self>, mut inbox: Inbox) {
        let storing = Arc::new(Semaphore::new(STORING_MAX));
        while let Some(net::Message { from, link, bytes, reply, .. }) = inbox.recv().await {
            let Some(entries) = self.decode_entries(from, link, &bytes) else { continue };
            if !self.link(link).broadcast {
                self.prune_if_late(from, &entries);
            }
            self.store_and_answer(&storing, entries, Source::Pushed(from, link), reply).await;
        }
    }

    pub(super) async fn serve_messages(self: Arc<Self>, mut inbox: Inbox) {
        let storing = Arc::new(Semaphore::new(STORING_MAX));
        while let Some(net::Message { from, link, bytes, reply, .. }) = inbox.recv().await {
            match postcard::from_bytes(&bytes) {
                Ok(Message::Give(bytes)) => {
                    let Some(entries) = self.decode_entries(from, link, &bytes) else { continue };
                    self.store_and_answer(&storing, entries, Source::Repaired(from, link), reply)
                        .await;
                }
                Ok(message) => {
                    if let (Some(answer), Some(reply)) = (self.answer(from, link, message), reply) {
                        reply.send(message::encode(&answer));
                    }
                }
                Err(error) => self.report_garbled(from, &error),
            }
        }
    }

    pub(super) fn decode_entries(
        &self,
        from: NodeId,
        link: LinkId,
        bytes: &[u8],
    ) -> Option<Vec<Entry>> {
        let entries =
            Entry::decode_all(bytes).inspect_err(|error| self.report_garbled(from, error)).ok()?;
        self.facts.confirm(&entries);
        if let Some(broadcaster) = self.broadcasters.get(&link) {
            broadcaster.handle_overheard(from, &entries);
        }
        Some(entries)
    }

    /// The bytes that carry `entries` in a repair. On a broadcast link there are none: the entries
    /// go to all in range, ahead of the message that would have carried them.
    pub(super) fn enclose(&self, link: LinkId, entries: &[Entry]) -> Bytes {
        if !self.link(link).broadcast {
            return Entry::encode_all(entries);
        }
        self.responder.lock().withdraw(entries);
        for frame in super::broadcast::by_frame(self.link(link), entries) {
            let give = message::encode(&Message::Give(Entry::encode_all(frame)));
            let _ = self.messages.broadcast(link, frame[0].priority().into(), give);
        }
        Bytes::new()
    }

    fn answer(self: &Arc<Self>, from: NodeId, link: LinkId, message: Message) -> Option<Answer> {
        match message {
            Message::Compare { digest, apart_seconds } => {
                return Some(self.handle_compare(
                    from,
                    link,
                    digest,
                    Duration::from_secs(apart_seconds),
                ));
            }
            Message::Open(opening) => return Some(self.handle_open(from, link, opening)),
            Message::Cells { session, from: start, cells } => {
                return Some(self.handle_cells(from, session, start.into(), &cells));
            }
            Message::Take { session, bytes_max } => {
                return Some(self.handle_take(from, link, session, bytes_max));
            }
            Message::Below(priority, horizon) => {
                return Some(Answer::Digest(retention::digest_below(
                    &self.facts.replica(),
                    priority,
                    &horizon,
                )));
            }
            Message::Announce(marks) => drop(self.handle_marks(from, link, &marks)),
            Message::Prune(writers) => self.set_pruned(from, writers, true),
            Message::Graft(writers) => self.set_pruned(from, writers, false),
            Message::Give(_) => unreachable!("the caller stores entries"),
        }
        None
    }

    fn handle_open(&self, from: NodeId, link: LinkId, opening: Opening) -> Answer {
        let Opening { session, cells, .. } = &opening;
        let chunk_bytes = pace::push_bytes_max(self.link(link));
        let between_chunks =
            self.patience(from, link, chunk_bytes) + pace::rest_after(self.link(link), chunk_bytes);
        let terms = Terms { lifetime: 2 * between_chunks, broadcast: self.link(link).broadcast };
        let opened = self.carries(link, session.shard) && {
            let replica = self.facts.replica();
            self.responder.lock().open(from, &opening, &replica, terms, Instant::now())
        };
        if opened { self.handle_cells(from, *session, 0, cells) } else { Answer::Busy }
    }

    fn handle_cells(&self, from: NodeId, session: Session, start: usize, cells: &[Cell]) -> Answer {
        let replica = self.facts.replica();
        let index = replica.index(session.shard);
        let step = self.responder.lock().extend(from, session, start, cells, index, Instant::now());
        let arrivals = index.arrivals();
        drop(replica);
        match step {
            None => Answer::Busy,
            Some(Step::More { count }) => Answer::More { count: count as u64 },
            Some(Step::Found(Difference { span, before, ours, offered, lacking, put_off })) => {
                self.confirm_span(session.shard, span, before, |entry| {
                    ours.contains(&entry.place().id())
                });
                if span == Span::WHOLE {
                    self.with_gap(from, session.shard, |gap| {
                        gap.measure(arrivals, ours.len() as u64, lacking.len() as u64)
                    });
                }
                Answer::Difference { offered: offered as u64, lacking, put_off: put_off as u32 }
            }
        }
    }

    fn handle_take(&self, from: NodeId, link: LinkId, session: Session, bytes_max: u32) -> Answer {
        let bytes_max = pace::CHUNK_BYTES_MAX.min(bytes_max as usize);
        let replica = self.facts.replica();
        let taken = self.responder.lock().take(
            from,
            session,
            bytes_max,
            replica.index(session.shard),
            Instant::now(),
        );
        drop(replica);
        let Some((entries, remaining)) = taken else { return Answer::Busy };
        self.with_gap(from, session.shard, |gap| gap.arrivals_held += entries.len() as u64);
        Answer::Entries { bytes: self.enclose(link, &entries), remaining: remaining as u64 }
    }

    async fn store_and_answer(
        &self,
        storing: &Arc<Semaphore>,
        entries: Vec<Entry>,
        source: Source,
        reply: Option<Reply>,
    ) {
        let permit = storing.clone().acquire_owned().await.expect("the semaphore is never closed");
        let facts = self.facts.clone();
        self.context.spawn(async move {
            let stored = facts.receive(entries, source).await == Ok(true);
            if let Some(reply) = reply {
                reply.send(message::encode(&if stored { Answer::Stored } else { Answer::Busy }));
            }
            drop(permit);
        });
    }

    fn prune_if_late(&self, from: NodeId, entries: &[Entry]) {
        let mut tree = self.tree.lock();
        let dots = entries
            .iter()
            .map(Entry::dot)
            .filter(|dot| self.context.roster().get(dot.writer.node).is_some());
        let mut late = BTreeSet::new();
        for dot in dots {
            // The last of a writer's entries decides: a message may start late and end first.
            if tree.handle_push(from, dot) {
                late.insert(dot.writer.node)
            } else {
                late.remove(&dot.writer.node)
            };
        }
        drop(tree);
        if !late.is_empty() {
            self.tell(from, Priority::Safety.into(), &Message::Prune(late.into_iter().collect()));
        }
    }

    fn set_pruned(&self, neighbour: NodeId, writers: Vec<NodeId>, pruned: bool) {
        let known =
            writers.into_iter().filter(|writer| self.context.roster().get(*writer).is_some());
        let mut tree = self.tree.lock();
        known.for_each(|writer| tree.set_pruned(neighbour, writer, pruned));
    }
}
