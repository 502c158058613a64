//! Final claims in one group.

use futures::future::join_all;

use super::*;
use crate::support::*;

#[test]
fn exactly_one_of_many_racing_claims_wins() {
    for plugin in ["raft", "ring", "solo"] {
        simulate(1, async |sim| {
            let cluster =
                floor_with(&sim, 3, &[&format!("consensus.plugin={plugin}")]).start().await;
            await_sides(&cluster, &[&[1, 2, 3]], secs(10)).await;
            let racer =
                async |n: usize| At(&cluster, n % 3 + 1).claim("crane", &format!("team {n}")).await;
            let outcomes = join_all((0..30).map(racer)).await;
            let winners: Vec<_> = outcomes.iter().flatten().collect();
            assert_eq!(winners.len(), 1, "{plugin}");
            let held = Err(DecisionError::Held(winners[0].clone()));
            assert_eq!(outcomes.iter().filter(|it| **it == held).count(), 29, "{plugin}");
            assert_eq!(winners[0].standing == Standing::Final, plugin == "raft");
        });
    }
}

#[test]
fn claims_and_growing_tokens_survive_a_power_cut_of_all() {
    simulate(2, async |sim| {
        let cluster = floor(&sim, 3).await;
        cluster.elect(secs(10)).await;
        let old = At(&cluster, 1).claim("crane", "a").await.unwrap();
        At(&cluster, 2).release("crane", old.token).await.unwrap();
        let held = At(&cluster, 3).claim("boat", "b").await.unwrap();
        (1..=3).for_each(|node| cluster.host(node).power_off());
        for node in 1..=3 {
            cluster.restart(node).await;
        }
        cluster.elect(secs(10)).await;
        assert_eq!(At(&cluster, 1).holder("boat").await, Ok(Some(held)));
        assert_eq!(
            At(&cluster, 2).release("crane", old.token).await,
            Err(DecisionError::StaleToken)
        );
        assert!(At(&cluster, 3).claim("crane", "c").await.unwrap().token > old.token);
    });
}

#[test]
fn a_minority_decides_nothing_finally() {
    simulate(3, async |sim| {
        let cluster = floor(&sim, 5).await;
        cluster.elect(secs(10)).await;
        let held = At(&cluster, 1).claim("boat", "a").await.unwrap();
        await_claim(&cluster, "boat", Some(&held), secs(5)).await;
        sim.network().split(&[&[4, 5]]);
        sim.sleep(secs(5)).await;
        assert_eq!(At(&cluster, 4).claim("crane", "b").await, Err(NO_QUORUM));
        assert_eq!(At(&cluster, 4).holder("boat").await, Err(NO_QUORUM));
        assert_eq!(At(&cluster, 4).release("boat", held.token).await, Err(NO_QUORUM));
        assert_eq!(At(&cluster, 4).view("boat"), Some(held));
        sim.network().heal();
        sim.sleep(secs(10)).await;
        assert_eq!(At(&cluster, 4).holder("crane").await, Ok(None));
    });
}

#[test]
fn bad_names_are_refused_with_their_cause() {
    simulate(4, async |sim| {
        let cluster = floor_with(&sim, 1, &["consensus.plugin=solo"]).start().await;
        let long = "x".repeat(Resource::NAME_BYTES_MAX + 1);
        for (name, holder, cause) in
            [(" ", "a", "empty"), ("a", &long, "at most"), ("a\n", "a", "control")]
        {
            let error = At(&cluster, 1).claim(name, holder).await.unwrap_err();
            assert!(
                matches!(&error, DecisionError::Invalid(why) if why.contains(cause)),
                "{error}"
            );
        }
        let longest = At(&cluster, 1).claim(&long[1..], &long[1..]).await.unwrap();
        assert_eq!(longest.standing, Standing::Final);
    });
}

#[test]
fn two_solo_nodes_that_were_apart_end_on_one_holder() {
    simulate(5, async |sim| {
        let cluster = floor_with(&sim, 2, &["consensus.plugin=solo"]).start().await;
        await_sides(&cluster, &[&[1, 2]], secs(10)).await;
        assert_eq!(
            [1, 2].iter().filter(|it| cluster.node(**it).decisions().leads("zone")).count(),
            1
        );
        sim.network().split(&[&[1]]);
        await_sides(&cluster, &[&[1], &[2]], secs(20)).await;
        let lost = At(&cluster, 1).claim("crane", "a").await.unwrap();
        let won = At(&cluster, 2).claim("crane", "b").await.unwrap();
        sim.network().heal();
        await_claim(&cluster, "crane", Some(&won), secs(10)).await;
        assert_eq!(
            At(&cluster, 1).release("crane", lost.token).await,
            Err(DecisionError::StaleToken)
        );
        At(&cluster, 1).release("crane", won.token).await.unwrap();
        await_claim(&cluster, "crane", None, secs(10)).await;
        assert_eq!(At(&cluster, 2).conflicts()[0].winner, "b");
    });
}
