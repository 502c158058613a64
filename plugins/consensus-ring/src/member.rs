//! One member of a ring: what its tasks share, and what callers and peers ask of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use muster::net::{Channel, ChannelId, Inbox, LinkId, Messenger, NetError};
use muster::plugin::{
    BuildError, Command, Consensus, ConsensusError, ConsensusSetup, Guarantee, Leadership,
};
use muster::{Context, Lane, NodeId, Priority};
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::election::Roles;
use crate::host::Hosting;
use crate::log::{Log, Position, Update};
use crate::rounds::Rounds;
use crate::verdict::Generation;
use crate::wire::{Request, Response, decode, encode};

/// Beyond this many requests from peers at once, more are dropped.
const SERVING_MAX: usize = 4096;
const SERVING_TIME_MAX: Duration = Duration::from_secs(600);
/// A member beyond a radio's range gets so many times as long to answer: it has to be found first,
/// and each hop may lose a frame.
const FAR_PATIENCE: u32 = 5;
/// The same for a token on a radio, where a member that is skipped costs a whole further round.
const TOKEN_PATIENCE: u32 = 4;

/// Clones share the member.
#[derive(Clone)]
pub(crate) struct Member(Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) context: Context,
    pub(crate) messenger: Messenger,
    pub(crate) channel: Channel,
    pub(crate) rounds: Rounds,
    pub(crate) hosting: Hosting,
    pub(crate) log: Arc<Mutex<Log>>,
    /// The log's head, once that is on disk.
    pub(crate) head: watch::Sender<Position>,
    pub(crate) disk_failed: watch::Receiver<Option<Instant>>,
    pub(crate) roles: watch::Sender<Roles>,
    pub(crate) leadership: watch::Sender<Leadership>,
    /// A bit for each of the last 32 requests, set if it got no reply.
    pub(crate) failures: AtomicU32,
    /// Who has been heard to broadcast the verdict that counts.
    pub(crate) senders: parking_lot::Mutex<BTreeSet<NodeId>>,
}

impl std::ops::Deref for Member {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Member {
    pub(crate) async fn start(
        setup: ConsensusSetup,
        period: Duration,
    ) -> Result<Arc<Self>, BuildError> {
        let log = Log::load(&setup).await?;
        let ConsensusSetup { context, group, messenger, members, .. } = setup;
        let (channel, inbox) = messenger.open(ChannelId::consensus(group.id))?;
        let (hosting, proposals) = Hosting::new();
        let member = Self(Arc::new(Shared {
            rounds: Rounds::new(&context, period),
            context,
            messenger,
            channel,
            hosting,
            head: watch::Sender::new(log.head()),
            disk_failed: log.failed.subscribe(),
            log: Arc::new(Mutex::new(log)),
            roles: watch::Sender::default(),
            leadership: watch::Sender::default(),
            failures: AtomicU32::new(0),
            senders: BTreeSet::new().into(),
        }));
        member.context.spawn(member.clone().serve_all(inbox));
        member.context.spawn(member.clone().run_rounds(members));
        member.context.spawn(member.clone().order_all(proposals));
        member.context.spawn(member.clone().host_when_chosen());
        Ok(Arc::new(member))
    }

    /// Sends a request, with time for its size and for a few lost frames.
    pub(crate) async fn call(&self, to: NodeId, request: &Request) -> Option<Response> {
        let bytes = encode(request);
        let links = self.messenger.links().iter();
        let sending = links.map(|link| link.transit(bytes.len())).max().unwrap_or_default();
        let carries_commands = matches!(request, Request::Push(..) | Request::Fetch(..));
        let (lane, least) = match carries_commands {
            true => (Priority::Mission.into(), Duration::from_secs(3)),
            false => (Lane::Control, Duration::from_secs(1)),
        };
        let limit = (self.messenger.round_trip(to) * 10 + sending * 10).max(least);
        let limit = limit * self.patience_on_radio(to, request);
        let sent = Instant::now();
        let response = self.channel.request(to, lane, bytes, limit).await.ok();
        if response.is_none() && self.messenger.last_heard(to).is_none_or(|heard| heard < sent) {
            self.rounds.note_silence(to);
            // Commands cannot get through, so the roles have to change.
            let has_role = self.leadership.borrow().voters.contains(&to);
            if carries_commands && has_role {
                self.rounds.update(self, |election| election.handle_demand(Instant::now()));
            }
        }
        let record = |failures| Some(failures << 1 | u32::from(response.is_none()));
        _ = self.failures.fetch_update(Ordering::Relaxed, Ordering::Relaxed, record);
        decode(&response?)
    }

    fn patience_on_radio(&self, to: NodeId, request: &Request) -> u32 {
        let link = self.messenger.neighbours().borrow().get(&to).copied();
        let for_token = if matches!(request, Request::Token(_)) { TOKEN_PATIENCE } else { 1 };
        match link {
            Some(link) if self.messenger.links()[link.0].broadcast => for_token,
            None if self.radios().next().is_some() => for_token * FAR_PATIENCE,
            _ => 1,
        }
    }

    /// Waits a moment before asking a peer again.
    pub(crate) async fn pause(&self, peer: NodeId) {
        sleep((self.messenger.round_trip(peer) * 4).max(Duration::from_millis(20))).await;
    }

    /// Runs `work` for as long as `holds` is true of the roles.
    pub(crate) async fn during<T>(
        &self,
        holds: impl Fn(&Roles) -> bool,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let mut roles = self.roles.subscribe();
        tokio::select! {
            biased;
            output = work => Some(output),
            () = async { _ = roles.wait_for(|roles| !holds(roles)).await } => None,
        }
    }

    /// Fetches from `source` until this member has all that the source had at the first reply.
    pub(crate) async fn catch_up(&self, source: NodeId, generation: Generation) {
        let mut goal = None;
        loop {
            let position = *self.head.borrow();
            match self.call(source, &Request::Fetch(generation, position)).await {
                Some(Response::Update(update, end)) => {
                    let accepted = self.accept(update, generation).await;
                    let (goal, log) = (*goal.get_or_insert(end), self.log.lock().await);
                    if log.contains(goal) || log.contains(end) {
                        return;
                    } else if accepted {
                        continue;
                    }
                }
                Some(Response::Disagree(theirs)) => self.reconcile(source, theirs).await,
                _ => {}
            }
            self.pause(source).await;
        }
    }

    /// Applies an update in a task of its own, because giving up halfway would part the machine
    /// from its position.
    async fn accept(&self, update: Update, generation: Generation) -> bool {
        let (member, mut log) = (self.clone(), self.log.clone().lock_owned().await);
        let task = self.context.tasks().spawn(async move {
            let current = member.roles.borrow().generation == Some(generation);
            let accepted = current && log.accept(update).await.is_ok();
            member.head.send_replace(log.head());
            accepted
        });
        task.await.unwrap_or(false)
    }

    async fn serve_all(self, mut inbox: Inbox) {
        let places = Arc::new(Semaphore::new(SERVING_MAX));
        while let Some(message) = inbox.recv().await {
            let Some(request) = decode(&message.bytes) else { continue };
            let Ok(place) = places.clone().try_acquire_owned() else { continue };
            let member = self.clone();
            self.context.spawn(async move {
                let response =
                    timeout(SERVING_TIME_MAX, member.serve(message.from, message.link, request))
                        .await;
                if let Some((reply, response)) = message.reply.zip(response.ok().flatten()) {
                    reply.send(encode(&response));
                }
                drop(place);
            });
        }
    }

    async fn serve(&self, from: NodeId, link: LinkId, request: Request) -> Option<Response> {
        Some(match request {
            Request::Token(token) => {
                self.context.spawn(self.clone().handle_token(token));
                Response::Done
            }
            Request::Announce(announcement) => {
                self.overhear(announcement, from, link);
                Response::Done
            }
            Request::Demand(theirs) => self.handle_demand(from, theirs),
            Request::Propose(command, limit) => {
                let ordered = timeout(limit, self.order(command)).await;
                ordered.unwrap_or(Response::OutcomeUnknown)
            }
            Request::Push(generation, update) => self.handle_push(from, generation, update).await?,
            Request::Fetch(generation, position) => {
                self.handle_fetch(from, generation, position).await?
            }
        })
    }

    async fn handle_push(
        &self,
        from: NodeId,
        generation: Generation,
        update: Update,
    ) -> Option<Response> {
        if self.roles.borrow().generation == Some(generation) {
            self.rounds.update(self, |election| election.handle_takeover(from, Instant::now()));
        }
        let follows = || {
            let roles = self.roles.borrow();
            (roles.generation, roles.host) == (Some(generation), Some(from))
        };
        if follows() {
            self.hosting.note_push(generation);
            self.accept(update, generation).await.then_some(())?;
        }
        // A backup that has taken over meanwhile must not let the old host acknowledge.
        Some(if follows() { Response::At(*self.head.borrow()) } else { self.disagree() })
    }

    async fn handle_fetch(
        &self,
        from: NodeId,
        generation: Generation,
        position: Position,
    ) -> Option<Response> {
        let roles = self.roles.borrow().clone();
        // Having the new verdict, a former host orders nothing more, so its log is complete.
        let hands_over = roles.generation == Some(generation) && roles.host == Some(from);
        if !hands_over && !self.is_hosting() {
            return Some(self.disagree());
        }
        let log = self.log.lock().await;
        Some(Response::Update(log.update_for(position, true).await?, log.head()))
    }

    pub(crate) fn disagree(&self) -> Response {
        Response::Disagree(self.roles.borrow().generation)
    }

    async fn host(&self) -> (NodeId, Generation) {
        let mut roles = self.roles.subscribe();
        loop {
            let Roles { host, generation, .. } = *roles.borrow_and_update();
            if let Some(found) = host.zip(generation) {
                return found;
            }
            _ = roles.changed().await;
        }
    }

    async fn propose_to(&self, host: NodeId, command: Bytes, deadline: Instant) -> Response {
        if host == self.context.id() {
            return self.order(command).await;
        }
        let limit = deadline.saturating_duration_since(Instant::now());
        let request = encode(&Request::Propose(command, limit));
        let reply = self.channel.request(host, Priority::Mission.into(), request, limit);
        match self.during(|roles| roles.members.contains(&host), reply).await {
            Some(Ok(bytes)) => decode(&bytes).unwrap_or(Response::OutcomeUnknown),
            Some(Err(NetError::TimedOut)) | None => Response::OutcomeUnknown,
            Some(Err(_)) => self.disagree(),
        }
    }
}

#[async_trait]
impl Consensus for Member {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Provisional
    }

    fn leadership(&self) -> watch::Receiver<Leadership> {
        self.leadership.subscribe()
    }

    async fn propose(&self, command: Bytes, limit: Duration) -> Result<Bytes, ConsensusError> {
        if command.len() > Command::BYTES_MAX {
            let why = format!("a command may have at most {} bytes", Command::BYTES_MAX);
            return Err(ConsensusError::Refused(why));
        }
        let deadline = Instant::now() + limit;
        let no_quorum = |_| ConsensusError::NoQuorum;
        loop {
            let (host, _) = timeout_at(deadline, self.host()).await.map_err(no_quorum)?;
            // Only a command that was certainly not taken is sent again, so none is applied twice.
            match timeout_at(deadline, self.propose_to(host, command.clone(), deadline)).await {
                Ok(Response::Answer(answer)) => return Ok(answer),
                Ok(Response::Disagree(theirs)) => {
                    let wait = async {
                        self.reconcile(host, theirs).await;
                        self.pause(host).await;
                    };
                    let wait = self.during(|roles| roles.host == Some(host), wait);
                    timeout_at(deadline, wait).await.map_err(no_quorum)?;
                }
                _ => return Err(ConsensusError::OutcomeUnknown),
            }
        }
    }

    async fn read_barrier(&self, limit: Duration) -> Result<(), ConsensusError> {
        let barrier = async {
            loop {
                let (host, generation) = self.host().await;
                let unchanged =
                    |it: &Roles| (it.host, it.generation) == (Some(host), Some(generation));
                let caught_up = async {
                    if host == self.context.id() {
                        self.wait_until_hosting().await;
                    } else {
                        self.catch_up(host, generation).await;
                    }
                };
                if self.during(unchanged, caught_up).await.is_some() {
                    return;
                }
            }
        };
        timeout(limit, barrier).await.map_err(|_| ConsensusError::NoQuorum)
    }
}
