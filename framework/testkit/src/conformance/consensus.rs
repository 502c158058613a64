use std::collections::BTreeSet;

use futures::future::{LocalBoxFuture, join, try_join_all};
use muster::plugin::{ConsensusError, ConsensusPlugin, Guarantee, Link};

use super::group::TestGroup;
use super::{Failure, Outcome, in_virtual_time};
use crate::{Conditions, patience};

/// Holds a consensus protocol to the [`Guarantee`] that it declares, on `nodes` simulated nodes
/// joined by `link`. With fewer than three, the cases that need a majority are left out.
///
/// Every protocol must give one order while connected, survive the loss of its leader, and agree
/// again after a split or a power cut. A linearizable one must also keep every acknowledged
/// command through those two, and refuse to serve a minority.
pub fn consensus(plugin: &dyn ConsensusPlugin, link: Link, nodes: usize) -> Result<(), Failure> {
    let case = |name, body: for<'a> fn(&'a TestGroup<'_>) -> LocalBoxFuture<'a, Outcome>| {
        in_virtual_time(name, 100 * patience(link), async |sim| {
            let group = TestGroup::new(plugin, link, sim, nodes).await?;
            group.leader(&group.all()).await?;
            body(&group).await
        })
    };
    case("all apply each command once, in one order", |group| Box::pin(one_order(group)))?;
    case("a barrier shows what was acknowledged", |group| Box::pin(barrier(group)))?;
    case("the group outlives a power cut", |group| Box::pin(power_cut(group)))?;
    if nodes >= 3 {
        case("the group outlives its leader", |group| Box::pin(lose_leader(group)))?;
        case("a member that was away catches up", |group| Box::pin(catch_up(group)))?;
        case("a split keeps the guarantee", |group| Box::pin(split(group)))?;
    }
    Ok(())
}

async fn one_order(group: &TestGroup<'_>) -> Outcome {
    let rough = Conditions::default().loss(0.05).repeats(0.2).jitter(5 * group.link.transit(100));
    group.sim.network().set_conditions(rough);
    for _ in 0..10 {
        try_join_all(group.all().into_iter().map(|number| group.commit(number))).await?;
    }
    settle(group, true).await
}

async fn barrier(group: &TestGroup<'_>) -> Outcome {
    group.sim.network().set_conditions(Conditions::default().jitter(5 * group.link.transit(100)));
    for writer in group.all() {
        for reader in group.all() {
            let command = group.commit(writer).await?;
            group.barrier(reader).await?;
            require!(
                group.applied(reader).contains(&command),
                "n{reader} lacks n{writer}'s command"
            );
        }
    }
    Ok(())
}

async fn power_cut(group: &TestGroup<'_>) -> Outcome {
    for writer in group.all() {
        group.commit(writer).await?;
        group.all().into_iter().for_each(|number| group.host(number).power_off());
        try_join_all(group.all().into_iter().map(|number| group.start(number))).await?;
    }
    settle(group, is_linearizable(group)).await
}

async fn lose_leader(group: &TestGroup<'_>) -> Outcome {
    for cleanly in [false, true] {
        let leader = group.leader(&group.all()).await?;
        let (others, term) =
            (group.all_but(leader), group.consensus(leader).leadership().borrow().term);
        group.commit(leader).await?;
        let end = async {
            group.sim.sleep(2 * group.link.transit(100)).await;
            if cleanly {
                group.consensus(leader).shutdown().await;
            }
            group.host(leader).power_off();
        };
        join(try_join_all(others.iter().map(|number| group.propose(*number))), end).await.0?;
        let heir = group.leader(&others).await?;
        require!(group.consensus(heir).leadership().borrow().term > term, "the term did not grow");
        group.commit(others[0]).await?;
        group.start(leader).await?;
        settle(group, true).await?;
    }
    Ok(())
}

async fn catch_up(group: &TestGroup<'_>) -> Outcome {
    let leader = group.leader(&group.all()).await?;
    let absent = group.all_but(leader)[0];
    group.host(absent).crash();
    for _ in 0..100 {
        group.commit(leader).await?;
    }
    group.start(absent).await?;
    settle(group, true).await
}

async fn split(group: &TestGroup<'_>) -> Outcome {
    let leader = group.leader(&group.all()).await?;
    let others = group.all_but(leader);
    group.commit(leader).await?;
    group.sim.network().isolate(leader);
    let early = group.propose(leader).await?;
    group.commit(others[0]).await?;
    let (late, read) = (group.propose(leader).await?, group.try_barrier(leader).await?);
    if is_linearizable(group) {
        require!(early.or(late).is_none(), "n{leader} acknowledged a command on its own");
        require!(read.is_none(), "n{leader} passed a read barrier on its own");
        let quorum = group.consensus(leader).leadership().borrow().quorum;
        require!(!quorum, "n{leader} claims a quorum on its own");
    }
    group.sim.network().heal();
    settle(group, is_linearizable(group)).await
}

fn is_linearizable(group: &TestGroup<'_>) -> bool {
    group.consensus(1).guarantee() == Guarantee::Linearizable
}

/// Brings all members up to date, and compares their lists with each other and with what the
/// proposers were told.
async fn settle(group: &TestGroup<'_>, answers_stand: bool) -> Outcome {
    let leader = group.leader(&group.all()).await?;
    group.commit(leader).await?;
    try_join_all(group.all().into_iter().map(|number| group.barrier(number))).await?;
    let list = group.applied(leader);
    for number in group.all() {
        require!(
            group.applied(number) == list,
            "n{number} and n{leader} applied different commands"
        );
    }
    require!(BTreeSet::from_iter(&list).len() == list.len(), "a command was applied twice");
    for (command, told) in &*group.told.lock() {
        let place = list.iter().position(|applied| applied == command).map(|at| at.to_string());
        match told {
            Ok(answer) if answers_stand => {
                let place =
                    place.ok_or_else(|| format!("{command} was acknowledged, and then lost"))?;
                require!(*answer == place, "{command} is at {place}, but was answered {answer:?}");
            }
            Err(ConsensusError::NoQuorum | ConsensusError::Refused(_)) => {
                require!(place.is_none(), "{command} was refused, and yet applied");
            }
            _ => {}
        }
    }
    Ok(())
}
