use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use muster::plugin::MemberState::{self, Alive, Dead, Left};
use muster::plugin::{Link, Membership, MembershipPlugin, MembershipSetup};

use super::{Failure, Outcome, in_virtual_time};
use crate::{Conditions, Host, Sim, patience};

const ALL: [usize; 4] = [1, 2, 3, 4];
const OTHERS: [usize; 3] = [1, 2, 3];

/// Holds a failure detector to its contract, on four simulated nodes joined by `link`.
///
/// Each verdict may take a minute, or on a slow link the time of 20,000 small frames.
pub fn membership(plugin: &dyn MembershipPlugin, link: Link) -> Result<(), Failure> {
    let case = |name, body: fn(Team<'_>) -> futures::future::LocalBoxFuture<'_, Outcome>| {
        in_virtual_time(name, 10 * patience(link), async |sim| {
            let hosts = sim.hosts(ALL.len());
            let mut team = Team { plugin, link, sim, hosts, running: BTreeMap::new() };
            for number in OTHERS {
                team.start(number).await?;
            }
            body(team).await
        })
    };
    case("a node is dead until it starts", |team| Box::pin(latecomer(team)))?;
    case("a crash is noticed, and so is the return", |team| Box::pin(crash(team)))?;
    case("a node that leaves is gone until it returns", |team| Box::pin(leave(team)))?;
    case("a split is noticed, and so is the heal", |team| Box::pin(split(team)))?;
    case("a few lost frames kill nobody", |team| Box::pin(loss(team)))?;
    case("a node that was paused convicts nobody", |team| Box::pin(pause(team)))
}

struct Team<'a> {
    plugin: &'a dyn MembershipPlugin,
    link: Link,
    sim: Sim,
    hosts: Vec<Host>,
    running: BTreeMap<usize, Arc<dyn Membership>>,
}

impl Team<'_> {
    fn host(&self, number: usize) -> &Host {
        &self.hosts[number - 1]
    }

    async fn start(&mut self, number: usize) -> Outcome {
        let (context, _, messenger) = self.host(number).connect(self.link).await;
        let membership = self.plugin.build(MembershipSetup::new(context, messenger)).await?;
        self.running.insert(number, membership);
        Ok(())
    }

    async fn complete(&mut self) -> Outcome {
        self.start(4).await?;
        self.expect(&ALL, &ALL, &[Alive]).await
    }

    /// Who of `observers` thinks one of `subjects` to be in a state that is `amiss`.
    fn find(
        &self,
        observers: &[usize],
        subjects: &[usize],
        amiss: impl Fn(Option<MemberState>) -> bool,
    ) -> Option<String> {
        observers.iter().find_map(|observer| {
            let members = self.running[observer].members();
            subjects.iter().find_map(|&subject| {
                let state = members.borrow().get(&self.host(subject).id()).copied();
                amiss(state).then(|| format!("n{observer} has n{subject} as {state:?}"))
            })
        })
    }

    async fn expect(
        &self,
        observers: &[usize],
        subjects: &[usize],
        states: &[MemberState],
    ) -> Outcome {
        let amiss = || {
            self.find(observers, subjects, |state| !state.is_some_and(|it| states.contains(&it)))
        };
        let waited = self.sim.within(patience(self.link), || amiss().is_none()).await;
        require!(waited.is_some(), "{}, not one of {states:?}", amiss().unwrap_or_default());
        Ok(())
    }

    async fn nobody_dies(
        &self,
        observers: &[usize],
        subjects: &[usize],
        time: Duration,
    ) -> Outcome {
        let amiss =
            || self.find(observers, subjects, |state| !state.is_some_and(MemberState::is_present));
        let changes = observers.iter().map(|observer| self.running[observer].members());
        let mut changes: Vec<_> = changes.collect();
        let watch = async {
            while amiss().is_none() {
                let next = changes.iter_mut().map(|members| Box::pin(members.changed()));
                futures::future::select_all(next).await.0?;
            }
            Err(amiss().unwrap_or_default().into())
        };
        tokio::time::timeout(time, watch).await.unwrap_or(Ok(()))
    }
}

async fn latecomer(mut team: Team<'_>) -> Outcome {
    if let Some(amiss) = team.find(&OTHERS, &[4], |state| state.is_none_or(|state| state == Alive))
    {
        return Err(format!("{amiss} before hearing from it").into());
    }
    team.expect(&OTHERS, &OTHERS, &[Alive]).await?;
    team.expect(&OTHERS, &[4], &[Dead]).await?;
    team.complete().await
}

async fn crash(mut team: Team<'_>) -> Outcome {
    team.complete().await?;
    team.host(4).power_off();
    team.expect(&OTHERS, &[4], &[Dead]).await?;
    team.nobody_dies(&OTHERS, &OTHERS, patience(team.link) / 4).await?;
    let [own, living, dead] = [1, 2, 4].map(|n| team.running[&1].suspicion(team.host(n).id()));
    require!(own == 0.0, "a node suspects itself, at {own}");
    require!(
        0.0 <= living && living < dead,
        "suspicion is {living} of the living and {dead} of the dead"
    );
    team.complete().await
}

async fn leave(mut team: Team<'_>) -> Outcome {
    team.complete().await?;
    team.running[&4].leave().await;
    // The kernel gives the goodbye a moment to get out.
    team.sim.sleep(10 * team.link.transit(100)).await;
    team.host(4).crash();
    team.expect(&OTHERS, &[4], &[Left, Dead]).await?;
    team.complete().await
}

async fn split(mut team: Team<'_>) -> Outcome {
    team.complete().await?;
    team.sim.network().split(&[&[1, 2]]);
    team.expect(&[1, 2], &[3, 4], &[Dead]).await?;
    team.expect(&[3, 4], &[1, 2], &[Dead]).await?;
    team.sim.sleep(patience(team.link)).await;
    team.sim.network().heal();
    team.expect(&ALL, &ALL, &[Alive]).await
}

async fn loss(mut team: Team<'_>) -> Outcome {
    team.complete().await?;
    let rough = Conditions::default().loss(0.05).repeats(0.05).jitter(team.link.transit(100));
    team.sim.network().set_conditions(rough);
    team.nobody_dies(&ALL, &ALL, patience(team.link)).await
}

async fn pause(mut team: Team<'_>) -> Outcome {
    team.complete().await?;
    team.host(4).pause();
    team.sim.sleep(patience(team.link)).await;
    team.host(4).resume();
    team.nobody_dies(&[4], &OTHERS, patience(team.link) / 4).await?;
    team.expect(&ALL, &ALL, &[Alive]).await
}
