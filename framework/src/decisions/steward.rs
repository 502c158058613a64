//! The work that nobody asks for: following changes, timing a cut, and settling after it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::select_all;
use tokio::sync::Notify;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep};

use super::council::Council;
use super::format::encode;
use super::ledger::Owner;
use super::provisional::PROVISIONAL;
use super::regions::{BENCH_SLOT, BENCHES, Bench, FINALS, Regions, bench_key};
use super::{Resource, Shared};
use crate::facts::Changed;

/// How long a group with a quorum waits before it ratifies, so that rivals from the other sides
/// of a cut arrive and are ranked first.
const GRACE: Duration = Duration::from_secs(2);

pub(super) fn start(shared: &Arc<Shared>) {
    let benches = Arc::new(Notify::new());
    shared.context.spawn(follow_facts(shared.clone(), shared.facts.subscribe(), benches.clone()));
    shared.context.spawn(shared.clone().report_conflicts(shared.changes.subscribe()));
    shared.context.spawn(follow_roster(shared.clone()));
    if shared.is_linearizable() {
        shared.context.spawn(follow_quorums(shared.clone(), benches));
        shared.context.spawn(settle(shared.clone(), shared.changes.subscribe()));
    }
}

/// The resources that changed since the last call. It waits for one.
pub(super) async fn changed(
    shared: &Shared,
    changes: &mut Receiver<Resource>,
) -> BTreeSet<Resource> {
    match changes.recv().await {
        Ok(resource) => [resource].into(),
        Err(_) => shared.resources(None),
    }
}

async fn follow_facts(shared: Arc<Shared>, mut facts: Receiver<Changed>, benches: Arc<Notify>) {
    let tell = |resource| _ = shared.changes.send(resource);
    loop {
        match facts.recv().await {
            Ok(fact) if fact.collection() == BENCHES.name() => benches.notify_one(),
            Ok(fact) if [PROVISIONAL.name(), FINALS.name()].contains(&fact.collection()) => {
                Resource::from_key(fact.key()).into_iter().for_each(tell);
            }
            Ok(_) => {}
            Err(RecvError::Lagged(_)) => {
                benches.notify_one();
                shared.resources(None).into_iter().for_each(tell);
            }
            Err(RecvError::Closed) => return,
        }
    }
}

async fn follow_roster(shared: Arc<Shared>) {
    let mut roster = shared.context.roster().watch();
    loop {
        let regions = Regions::new(&shared.context, !shared.regions.is_empty());
        for (owner, council) in &shared.councils {
            if regions.owners().any(|known| known == *owner) {
                council.regroup(regions.group(owner)).await;
            }
        }
        if roster.changed().await.is_err() {
            return;
        }
    }
}

/// Notes since when each group has been out of reach, and tells the others who leads here.
async fn follow_quorums(shared: Arc<Shared>, benches: Arc<Notify>) {
    let mut members = shared.members.clone();
    let mut leaderships: Vec<_> =
        shared.councils.values().map(|it| it.leadership.clone()).collect();
    loop {
        for owner in shared.regions.owners() {
            note_quorum(&shared, owner);
        }
        let mut announced = true;
        for (owner, council) in shared.councils.iter().filter(|_| !shared.regions.is_empty()) {
            announced &= announce_bench(&shared, owner, council).await;
        }
        let leadership = select_all(leaderships.iter_mut().map(|it| Box::pin(it.changed())));
        tokio::select! {
            biased;
            (Ok(()), ..) = leadership => {}
            Ok(()) = members.changed() => {}
            () = benches.notified() => {}
            () = sleep(GRACE), if !announced => {}
        }
    }
}

fn note_quorum(shared: &Shared, owner: Owner) {
    let quorum = shared.has_quorum(&owner);
    let mut cut_off = shared.cut_off.lock();
    if !quorum {
        cut_off.entry(owner).or_insert_with(Instant::now);
    } else {
        cut_off.remove(&owner);
    }
}

/// Returns false if that has to be tried again.
async fn announce_bench(shared: &Shared, owner: &Owner, council: &Council) -> bool {
    let leadership = council.leadership.borrow().clone();
    let bench =
        Bench { term: leadership.term, leader: shared.context.id(), voters: leadership.voters };
    let known = shared.bench(owner);
    if !council.leads() || known.is_some_and(|known| known == bench || known.term > bench.term) {
        return true;
    }
    let change = BENCHES.change(bench_key(owner)).set(BENCH_SLOT, encode(&bench));
    shared.facts.write(change).await.is_ok()
}

/// Every member keeps the list of what is left to do, so that a new leader carries on.
async fn settle(shared: Arc<Shared>, mut changes: Receiver<Resource>) {
    let is_open = |resource: &Resource| {
        shared.position(resource).unsettled().is_some() || shared.has_unpublished(resource)
    };
    let leads = |resource: &Resource| {
        let council = shared.councils.get(&shared.owner(resource).0);
        council.is_some_and(|council| council.leads() && council.has_quorum())
    };
    let mut open = shared.resources(None);
    loop {
        open.retain(is_open);
        if open.is_empty() {
            open = changed(&shared, &mut changes).await;
            continue;
        }
        sleep(GRACE).await;
        for resource in &open {
            if leads(resource) {
                _ = shared.settle(resource, shared.deadline()).await;
            }
            if shared.councils.values().any(Council::leads) {
                shared.publish(resource).await;
            }
        }
        while !changes.is_empty() {
            open.extend(changed(&shared, &mut changes).await);
        }
    }
}
