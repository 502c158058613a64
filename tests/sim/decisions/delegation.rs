//! A Raft minority under delegated authority, and its reunion.

use muster::Priority;
use muster::decisions::{Class, Rule};
use muster::identity::Tier;
use muster_testkit::Sim;

use super::*;
use crate::support::*;

const AUTHORITY: &[&str] = &[
    "authority.delegate.fleet.after=1s",
    "authority.delegate.fleet.until=2min",
    "authority.rules.blast.kind=claim",
    "authority.rules.blast.prefix=blast",
    "authority.rules.blast.tier=fleet",
    "authority.rules.blast.irreversible=true",
    "authority.rules.end.kind=claim",
    "authority.rules.end.prefix=call-off",
    "authority.rules.end.tier=command",
];

/// Five nodes, of which the first is of tier command.
async fn start(sim: &Sim) -> Cluster {
    let hosts =
        sim.hosts_with(5, |it| it.tier = if it.id.0 == 1 { Tier::Command } else { Tier::Node });
    let cluster = Cluster::builder(hosts, building_floor(AUTHORITY)).start().await;
    cluster.elect(secs(10)).await;
    cluster
}

fn loosely(name: &str, holder: &str) -> Request {
    request(name, holder).provisional(true)
}

fn ratified(mut claim: Claim) -> Claim {
    claim.standing = Standing::Final;
    claim
}

#[test]
fn a_final_grant_beats_a_provisional_one_and_the_loser_is_told() {
    simulate(1, async |sim| {
        let cluster = start(&sim).await;
        let mut events = cluster.node(5).decisions().subscribe_conflicts();
        sim.network().split(&[&[4, 5]]);
        let lost = At(&cluster, 5)
            .ask(loosely("crane", "south").priority(Priority::Safety))
            .await
            .unwrap();
        assert_eq!(lost.standing, Standing::Provisional);
        assert_eq!(
            At(&cluster, 4).ask(loosely("crane", "east")).await,
            Err(DecisionError::Held(lost.clone()))
        );
        assert_eq!(At(&cluster, 4).claim("boat", "east").await, Err(NO_QUORUM));
        let unopposed = At(&cluster, 4).ask(loosely("boat", "east")).await.unwrap();
        let won = At(&cluster, 1).ask(loosely("crane", "north")).await.unwrap();
        assert!(won.standing == Standing::Final && won.token > lost.token);

        sim.network().heal();
        await_claim(&cluster, "boat", Some(&ratified(unopposed.clone())), secs(15)).await;
        await_claim(&cluster, "crane", Some(&won), secs(1)).await;
        let conflict = events.try_recv().unwrap();
        assert_eq!((&*conflict.winner, &*conflict.loser), ("north", "south"));
        assert_eq!((conflict.rule, conflict.class), (Rule::Final, Class::Conflicting));
        assert_eq!(At(&cluster, 2).conflicts(), [conflict]);
        assert!(
            At(&cluster, 5).warns("decision-overturned")
                && !At(&cluster, 1).warns("decision-overturned")
        );
        At(&cluster, 4).release("boat", unopposed.token).await.unwrap();
    });
}

#[test]
fn with_no_quorum_anywhere_priority_then_tier_then_the_tie_break_settle_it() {
    simulate(2, async |sim| {
        let cluster = start(&sim).await;
        sim.network().split(&[&[1, 2], &[3, 4], &[5]]);
        sim.sleep(secs(10)).await;
        let cases = [
            ("urgent", (5, "a", Priority::Safety), (1, "b"), Rule::Priority, Class::Conflicting),
            ("senior", (1, "a", Priority::Mission), (5, "b"), Rule::Tier, Class::Conflicting),
            ("tied", (5, "a", Priority::Mission), (3, "b"), Rule::TieBreak, Class::Conflicting),
            ("twice", (5, "a", Priority::Mission), (3, "a"), Rule::TieBreak, Class::Redundant),
        ];
        let mut winners = Vec::new();
        for (name, (at, holder, priority), (rival_at, rival), ..) in cases {
            winners.push(
                At(&cluster, at).ask(loosely(name, holder).priority(priority)).await.unwrap(),
            );
            At(&cluster, rival_at).ask(loosely(name, rival)).await.unwrap();
        }
        sim.network().heal();
        for ((name, .., rule, class), winner) in cases.into_iter().zip(winners) {
            await_claim(&cluster, name, Some(&ratified(winner)), secs(20)).await;
            let conflict =
                At(&cluster, 2).conflicts().into_iter().find(|it| it.resource == name).unwrap();
            assert_eq!((conflict.rule, conflict.class), (rule, class), "{name}");
        }
    });
}

#[test]
fn a_stand_in_never_takes_a_final_claim_away() {
    simulate(3, async |sim| {
        let cluster = start(&sim).await;
        let held = At(&cluster, 4).claim("crane", "a").await.unwrap();
        await_claim(&cluster, "crane", Some(&held), secs(5)).await;
        sim.network().split(&[&[4, 5]]);
        sim.sleep(secs(10)).await;
        At(&cluster, 4).ask(loosely("crane", "b").replacing(held.token)).await.unwrap();
        sim.network().heal();
        for _ in 0..1000 {
            sim.sleep(millis(10)).await;
            assert_eq!(At(&cluster, 1).view("crane").as_ref(), Some(&held));
        }
        await_claim(&cluster, "crane", Some(&held), secs(5)).await;
        assert_eq!(At(&cluster, 1).conflicts()[0].rule, Rule::Final);
    });
}

#[test]
fn delegation_ends_and_never_covers_command() {
    simulate(4, async |sim| {
        let cluster = start(&sim).await;
        sim.network().split(&[&[1, 2]]);
        sim.sleep(secs(10)).await;
        let leads =
            || [1, 2].iter().filter(|it| cluster.node(**it).decisions().leads("claim")).count();
        assert_eq!((leads(), &*cluster.node(2).status().cluster.lead), (1, "n1"));
        assert_eq!(At(&cluster, 1).ask(loosely("call-off", "a")).await, Err(NO_QUORUM));
        sim.sleep(secs(120)).await;
        assert_eq!(At(&cluster, 1).ask(loosely("crane", "a")).await, Err(NO_QUORUM));
        assert_eq!(leads(), 0);
    });
}

#[test]
fn an_irreversible_conflict_warns_everywhere_until_a_person_has_looked() {
    simulate(5, async |sim| {
        let cluster = start(&sim).await;
        sim.network().split(&[&[4, 5]]);
        At(&cluster, 4).ask(loosely("blast-wall", "south")).await.unwrap();
        let won = At(&cluster, 1).claim("blast-wall", "north").await.unwrap();
        sim.network().heal();
        await_claim(&cluster, "blast-wall", Some(&won), secs(15)).await;
        cluster.stop(2).await;
        cluster.restart(2).await;
        let warned =
            || (1..=5).filter(|it| At(&cluster, *it).warns("conflict-needs-review")).count();
        sim.until("all warn", secs(5), || warned() == 5).await;
        let id = At(&cluster, 3).conflicts().remove(0).id;
        cluster
            .call(3, |node| async move { node.decisions().review(&id).await })
            .await
            .unwrap()
            .unwrap();
        sim.until("none warns", secs(5), || warned() == 0).await;
        assert_eq!(At(&cluster, 1).conflicts()[0].reviewed_by.as_deref(), Some("n3"));
    });
}

#[test]
fn a_release_and_the_next_grant_count_when_the_first_was_ratified_meanwhile() {
    simulate(9, async |sim| {
        let cluster = start(&sim).await;
        sim.network().split(&[&[4, 5]]);
        let first = At(&cluster, 4).ask(loosely("crane", "first")).await.unwrap();
        sim.sleep(secs(1)).await;
        sim.network().heal();
        sim.network().isolate(4);
        sim.sleep(secs(20)).await;
        assert_eq!(At(&cluster, 1).view("crane"), Some(ratified(first.clone())));

        assert_eq!(At(&cluster, 4).release("crane", first.token).await, Ok(Standing::Provisional));
        let second = At(&cluster, 4).ask(loosely("crane", "second")).await.unwrap();
        sim.network().heal();
        await_claim(&cluster, "crane", Some(&ratified(second)), secs(20)).await;
        assert!(At(&cluster, 1).conflicts().is_empty());
        assert!(!At(&cluster, 4).warns("decision-overturned"));
    });
}
