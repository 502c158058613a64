//! Server-sent events.
//!
//! The journal keeps only which thing changed. An event carries the thing as it is when the
//! event is sent, so a node that nobody watches renders nothing.

use std::collections::VecDeque;
use std::convert::Infallible;

use axum::http::HeaderMap;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use muster::decisions::{Conflict, Resource};
use muster::{Node, NodeId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;

use super::openapi::{Operation, Output};
use super::{App, Query, Routes, State, collections, decisions, documents, rescue};

/// How far back a stream can resume.
const JOURNAL_CAUSES_MAX: usize = 8192;

/// Something that changed on this node.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Cause {
    Fact {
        collection: String,
        key: String,
    },
    Decision(Resource),
    Conflict(Box<Conflict>),
    Member(NodeId),
    Leadership,
    /// Changes went unseen, so the listener has to read everything again.
    Gap,
}

pub(crate) struct Event(sse::Event);

impl Event {
    pub(crate) fn new(name: &str, data: &impl Serialize) -> Self {
        Self(sse::Event::default().event(name).data(json!(data).to_string()))
    }
}

pub(super) fn routes() -> Routes {
    Routes::default().get("/v1/events", "Follows changes, as server-sent events.", follow)
}

#[derive(Clone, Default)]
pub(super) struct Journal(watch::Sender<Recent>);

#[derive(Default)]
struct Recent {
    causes: VecDeque<Cause>,
    /// How many causes there have ever been.
    end: u64,
}

impl Recent {
    fn push(&mut self, cause: Cause) {
        if self.causes.len() == JOURNAL_CAUSES_MAX {
            self.causes.pop_front();
        }
        self.causes.push_back(cause);
        self.end += 1;
    }

    /// What follows the first `seen` causes, and how many have been seen with it.
    fn after(&self, seen: u64) -> Option<(u64, Cause)> {
        let behind =
            self.end.checked_sub(seen).filter(|behind| *behind <= self.causes.len() as u64);
        match behind {
            Some(0) => None,
            Some(behind) => {
                Some((seen + 1, self.causes[self.causes.len() - behind as usize].clone()))
            }
            None => Some((self.end, Cause::Gap)),
        }
    }
}

impl Journal {
    pub(super) fn start(node: &Node) -> Self {
        let journal = Self::default();
        let recent = journal.0.clone();
        let (mut facts, mut claims) = (node.facts().subscribe(), node.decisions().subscribe());
        let (mut members, mut leadership) = (node.members(), node.decisions().leadership());
        let mut conflicts = node.decisions().subscribe_conflicts();
        let mut known = members.borrow_and_update().clone();
        node.context().child("events").spawn(async move {
            loop {
                let causes = tokio::select! {
                    biased;
                    Ok(()) = leadership.changed() => Ok(vec![Cause::Leadership]),
                    Ok(()) = members.changed() => {
                        let before = std::mem::replace(&mut known, members.borrow().clone());
                        let changed = known.iter().filter(|(id, now)| before.get(id) != Some(now));
                        Ok(changed.map(|(id, _)| Cause::Member(*id)).collect())
                    }
                    resource = claims.recv() => resource.map(|it| vec![Cause::Decision(it)]),
                    conflict = conflicts.recv() => conflict.map(|it| vec![Cause::Conflict(it.into())]),
                    changed = facts.recv() => changed.map(|it| {
                        vec![Cause::Fact { collection: it.collection().into(), key: it.key().into() }]
                    }),
                };
                let causes = match causes {
                    Ok(causes) => causes,
                    Err(RecvError::Lagged(_)) => vec![Cause::Gap],
                    Err(RecvError::Closed) => return,
                };
                recent.send_modify(|recent| causes.into_iter().for_each(|it| recent.push(it)));
            }
        });
        journal
    }
}

#[derive(Deserialize, JsonSchema)]
struct Resume {
    /// The id of the last event seen. The `Last-Event-ID` header overrides it.
    after: Option<String>,
}

async fn follow(
    State(app): State<App>,
    headers: HeaderMap,
    Query(resume): Query<Resume>,
) -> Stream {
    // Ids from before a restart mean nothing to this journal.
    let prefix = format!("{:08x}-", app.node.context().incarnation());
    let header = headers.get("last-event-id").and_then(|id| id.to_str().ok());
    let last = header.or(resume.after.as_deref()).filter(|id| !id.is_empty());
    let recent = app.journal.0.subscribe();
    let seen = match last {
        Some(id) => id.strip_prefix(&prefix).and_then(|it| it.parse().ok()).unwrap_or(u64::MAX),
        None => recent.borrow().end,
    };
    // Gives a new listener a place to resume from before anything has happened.
    let ready = last.is_none().then(|| (seen, Event::new("ready", &json!({}))));
    let closing = app.closing.clone().cancelled_owned();
    let changes =
        futures::stream::unfold((app, recent, seen), async |(app, mut recent, mut seen)| {
            loop {
                let cause;
                (seen, cause) = recent.wait_for(|it| it.end != seen).await.ok()?.after(seen)?;
                if let Some(event) = render(&app, &cause) {
                    return Some(((seen, event), (app, recent, seen)));
                }
            }
        });
    let events = futures::stream::iter(ready).chain(changes).take_until(closing);
    let events =
        events.map(move |(seen, event)| Ok::<_, Infallible>(event.0.id(format!("{prefix}{seen}"))));
    Stream(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

fn render(app: &App, cause: &Cause) -> Option<Event> {
    let roster = app.node.context().roster();
    match cause {
        Cause::Gap => Some(Event::new("reset", &json!({}))),
        Cause::Conflict(conflict) => Some(Event::new("conflict", conflict)),
        Cause::Member(id) => {
            let state = app.node.members().borrow().get(id).copied()?;
            Some(Event::new("member", &json!({"name": roster.name(*id), "state": state})))
        }
        Cause::Leadership => {
            let now = app.node.decisions().leadership().borrow().clone();
            let leader = now.leader.map(|id| roster.name(id));
            Some(Event::new("leader", &json!({"leader": leader, "quorum": now.quorum})))
        }
        Cause::Fact { .. } | Cause::Decision(_) => {
            let renderers = [rescue::event, decisions::event, collections::event, documents::event];
            renderers.into_iter().find_map(|render| render(app, cause))
        }
    }
}

struct Stream(Response);

impl IntoResponse for Stream {
    fn into_response(self) -> Response {
        self.0
    }
}

impl Output for Stream {
    fn describe(operation: &mut Operation<'_>) {
        let meaning = "Each event holds a thing that changed, as it is now. `reset` says that \
                       changes were missed: read the lists again.";
        operation.raw_reply("text/event-stream", meaning);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_that_is_too_far_behind_is_told_so() {
        let mut recent = Recent::default();
        (0..=JOURNAL_CAUSES_MAX).for_each(|n| recent.push(Cause::Member(NodeId(n as u16))));
        assert_eq!(recent.after(1), Some((2, Cause::Member(NodeId(1)))));
        assert_eq!(recent.after(recent.end), None);
        assert_eq!(recent.after(0), Some((recent.end, Cause::Gap)));
        assert_eq!(recent.after(u64::MAX), Some((recent.end, Cause::Gap)));
    }
}
