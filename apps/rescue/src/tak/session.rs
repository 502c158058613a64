//! One client's connection.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use muster::plugin::MemberState;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::framing::Framing;
use crate::formats::xml::{self, Element};
use crate::formats::{Feature, cot};
use crate::import::{Item, Reading};
use crate::{Amendment, Error, Kind, Report, Rescue, Status, Survivor, Triage};

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 16 << 10;
/// How many survivors a snapshot reads at once.
const SNAPSHOT_SURVIVORS: usize = 256;
/// How many of its casualties are remembered for one client. Past it, an edit counts as a report.
const CASUALTIES_MAX: usize = 10_000;

pub(super) async fn run(
    rescue: &Rescue,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: SocketAddr,
) -> io::Result<()> {
    let mut session = Session { rescue, stream, client, casualties: BTreeMap::new() };
    let (mut changes, mut framing) = (rescue.facts().subscribe(), Framing::default());
    // What a client is not told again goes stale.
    let (mut everything, mut nodes) =
        (interval(cot::LIFETIME / 3), interval(cot::NODE_LIFETIME / 3));
    everything.set_missed_tick_behavior(MissedTickBehavior::Delay);
    nodes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut buffer = vec![0; READ_BYTES];
    // A client that sends a report and hangs up fails our writes, and must still be read.
    let mut writing = Ok(());
    loop {
        tokio::select! {
            biased;
            read = session.stream.read(&mut buffer) => {
                match read? {
                    0 => return Ok(()),
                    length => framing.push(&buffer[..length]),
                }
                while let Some(text) = framing.pop()? {
                    let replies = session.receive(&text).await;
                    if writing.is_ok() {
                        writing = session.send(replies).await;
                    }
                }
            }
            () = std::future::ready(()), if writing.is_err() => return writing,
            _ = everything.tick() => writing = session.send_everything().await,
            _ = nodes.tick() => writing = session.send_nodes().await,
            changed = changes.recv() => match changed {
                Ok(changed) => {
                    let events = Kind::of(changed.collection()).map(|kind| session.events(kind, changed.key()));
                    writing = session.send(events.unwrap_or_default()).await;
                }
                Err(RecvError::Lagged(_)) => {
                    changes = changes.resubscribe();
                    everything.reset_immediately();
                }
                Err(RecvError::Closed) => return Ok(()),
            },
        }
    }
}

struct Session<'a, S> {
    rescue: &'a Rescue,
    stream: S,
    client: SocketAddr,
    casualties: BTreeMap<String, Said>,
}

/// What the client last sent about one casualty.
struct Said {
    report: Report,
    /// The triage in the event of ours that it had edited, if it was one.
    original: Option<Triage>,
    /// Whether the client still shows that, having been sent nothing since.
    is_shown: bool,
}

impl<S: AsyncWrite + Unpin> Session<'_, S> {
    /// Acts on an event, and returns the replies.
    async fn receive(&mut self, text: &str) -> Vec<String> {
        let mut events = Vec::new();
        let parsed = xml::records(text, &["event"], |_, event| {
            events.push(event);
            Ok(())
        });
        let mut problem = parsed.err().map(|problem| problem.cause);
        let mut replies = Vec::new();
        for event in events {
            match event.attribute("type") {
                Some(cot::PING) => replies.push(cot::pong(self.now())),
                Some(cot::CASUALTY) => {
                    problem = self.take(&event).await.err().map(|error| error.to_string())
                }
                _ => {}
            }
        }
        if let Some(problem) = problem {
            super::warn(
                self.rescue,
                self.client,
                format!("sent an event that was not stored: {problem}"),
            );
        }
        replies
    }

    /// A repeat or an echo is a report, which undoes nothing. Only an edit is a reassessment.
    async fn take(&mut self, event: &Element) -> Result<(), Error> {
        let original = cot::original_triage(event);
        for feature in cot::features(event)? {
            let Some(Item::Survivor(report)) = Reading::of(feature)?.item else { continue };
            let id = report.id.clone().unwrap_or_default();
            let shown = self.rescue.survivor(&id);
            let is_edit = match (self.casualties.get(&id), original) {
                (Some(said), _) => (said.report.triage, said.original) != (report.triage, original),
                (None, Some(original)) => original != report.triage,
                // The client's own marker, on a new connection. It may be a repeat, so it only raises.
                (None, None) => shown.as_ref().is_some_and(|shown| {
                    report.triage < shown.triage && cot::time(event) > Some(shown.assessed_at)
                }),
            };
            if is_edit && shown.is_some_and(|shown| shown.triage != report.triage) {
                self.rescue.amend(&id, Amendment::triage(report.triage)).await?;
            }
            self.rescue.report(report.clone()).await?;
            let is_echo = original == Some(report.triage) && !self.casualties.contains_key(&id);
            if !is_echo && self.casualties.len() < CASUALTIES_MAX {
                self.casualties.insert(id, Said { report, original, is_shown: true });
            }
        }
        Ok(())
    }

    fn events(&mut self, kind: Kind, id: &str) -> Vec<String> {
        let (rescue, now) = (self.rescue, self.now());
        let feature = match kind {
            Kind::Survivor => {
                return rescue.survivor(id).map(|it| self.survivor(&it)).unwrap_or_default();
            }
            Kind::Node => {
                return rescue.node_position(id).iter().map(|node| cot::node(node, now)).collect();
            }
            Kind::Zone => rescue.zone(id).map(Feature::from),
            Kind::Marker => rescue.marker(id).map(Feature::from),
            Kind::Model => return Vec::new(),
        };
        feature.map_or_else(
            || vec![cot::deletion(kind, id, now)],
            |feature| cot::events(&feature, now),
        )
    }

    /// Nothing for what the client itself has just said.
    fn survivor(&mut self, survivor: &Survivor) -> Vec<String> {
        if let Some(said) = self.casualties.get_mut(&survivor.id) {
            said.is_shown &= said.report == survivor.to_report() && survivor.duplicate_of.is_none();
            if said.is_shown {
                return Vec::new();
            }
        }
        match survivor.status == Status::Active && survivor.duplicate_of.is_none() {
            true => cot::events(&survivor.into(), self.now()),
            false => vec![cot::deletion(Kind::Survivor, &survivor.id, self.now())],
        }
    }

    async fn send_everything(&mut self) -> io::Result<()> {
        let mut after = None;
        loop {
            let page = self.rescue.survivors(after.as_deref(), SNAPSHOT_SURVIVORS);
            let mut events: Vec<_> =
                page.items.iter().flat_map(|survivor| self.survivor(survivor)).collect();
            let duplicates = page.items.iter().flat_map(|survivor| &survivor.duplicates);
            events.extend(duplicates.map(|id| cot::deletion(Kind::Survivor, id, self.now())));
            self.send(events).await?;
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        for feature in self.rescue.map_features() {
            self.send(cot::events(&feature, self.now())).await?;
        }
        Ok(())
    }

    /// A node that is gone is left to go stale.
    async fn send_nodes(&mut self) -> io::Result<()> {
        let members = self.rescue.node().members().borrow().clone();
        let alive = members.into_iter().filter(|(_, state)| *state == MemberState::Alive);
        let names: Vec<_> = alive.map(|(id, _)| self.rescue.context().roster().name(id)).collect();
        let events = names.iter().flat_map(|name| self.events(Kind::Node, name)).collect();
        self.send(events).await
    }

    async fn send(&mut self, events: Vec<String>) -> io::Result<()> {
        let text: String = events.iter().flat_map(|event| [xml::DECLARATION, event]).collect();
        timeout(WRITE_TIMEOUT, self.stream.write_all(text.as_bytes())).await??;
        timeout(WRITE_TIMEOUT, self.stream.flush()).await?
    }

    fn now(&self) -> SystemTime {
        self.rescue.now()
    }
}
