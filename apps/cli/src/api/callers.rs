//! Which connections a listener keeps when it has too many. Those who have no token give way.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, timeout, timeout_at};

/// It leaves files for peers and the store under the common limit of 1,024.
pub(super) const CONNECTIONS_MAX: usize = 384;
/// So many more are kept just to be told that there is no room.
const REFUSALS_MAX: usize = 32;
const REFUSAL_TIME_MAX: Duration = Duration::from_secs(5);
/// How long a connection has to show a token, and how long a newcomer waits for room.
const GRACE: Duration = Duration::from_secs(1);

/// Whether a connection has shown a valid token. Each of its requests carries a clone.
#[derive(Clone, Default)]
pub(super) struct Credit(Arc<AtomicBool>);

impl Credit {
    pub(super) fn grant(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Callers {
    served: JoinSet<()>,
    refused: JoinSet<()>,
    /// The connections that have yet to show a token, oldest first.
    strangers: Vec<Stranger>,
    last_admitted: Instant,
}

struct Stranger {
    address: IpAddr,
    since: Instant,
    credit: Credit,
    task: AbortHandle,
}

impl Callers {
    pub(super) fn new() -> Self {
        let (served, refused, strangers) = Default::default();
        Self { served, refused, strangers, last_admitted: Instant::now() }
    }

    /// Waits for room for one more connection. There is none if all have shown a token, and none
    /// has ended for a while.
    pub(super) async fn make_room(&mut self) -> bool {
        let deadline = self.last_admitted + GRACE;
        loop {
            while self.served.try_join_next().is_some() {}
            self.strangers
                .retain(|it| !it.credit.0.load(Ordering::Relaxed) && !it.task.is_finished());
            let now = Instant::now();
            if self.served.len() < CONNECTIONS_MAX {
                return true;
            } else if let Some(index) = self.least_deserving(now) {
                self.strangers.remove(index).task.abort();
                self.served.join_next().await;
            } else if now < deadline {
                _ = timeout_at(deadline, self.served.join_next()).await;
            } else {
                return false;
            }
        }
    }

    pub(super) fn admit<F>(&mut self, address: IpAddr, serve: impl FnOnce(Credit) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (credit, since) = (Credit::default(), Instant::now());
        let task = self.served.spawn(serve(credit.clone()));
        self.strangers.push(Stranger { address, since, credit, task });
        self.last_admitted = since;
    }

    /// Gives a connection a moment to be told no, unless too many others are being told.
    pub(super) fn refuse<F>(&mut self, tell: impl FnOnce(Credit) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        while self.refused.try_join_next().is_some() {}
        if self.refused.len() < REFUSALS_MAX {
            let told = timeout(REFUSAL_TIME_MAX, tell(Credit::default()));
            self.refused.spawn(async move { _ = told.await });
        }
    }

    /// Waits for every connection to end.
    pub(super) async fn drain(mut self) {
        while self.served.join_next().await.is_some() {}
    }

    /// The oldest stranger from the address that has the most, of those whose grace is over.
    fn least_deserving(&self, now: Instant) -> Option<usize> {
        let mut counts = BTreeMap::<_, usize>::new();
        self.strangers.iter().for_each(|it| *counts.entry(it.address).or_default() += 1);
        let overdue = self.strangers.iter().enumerate().filter(|(_, it)| it.since + GRACE <= now);
        overdue.min_by_key(|(_, it)| Reverse(counts[&it.address])).map(|(index, _)| index)
    }
}
