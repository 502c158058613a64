//! Claims by lot.

use futures::future::join_all;
use muster::decisions::{Class, Stakes};

use super::*;
use crate::support::*;

/// Has every node draw for a task at once, and counts those that act.
async fn draw(cluster: &Cluster, task: usize, stakes: Stakes) -> usize {
    let draws = cluster.numbers().into_iter().map(|number| {
        let request = request(&format!("task {task}"), &format!("n{number}"));
        cluster.call(number, move |node| async move {
            node.decisions().claim_by_lot(request, stakes).await
        })
    });
    join_all(draws).await.into_iter().filter(|outcome| matches!(outcome, Some(Ok(Some(_))))).count()
}

#[test]
fn with_no_contact_omission_and_redundancy_match_the_formula_and_move_the_weights() {
    const TASKS: usize = 300;
    simulate(1, async |sim| {
        let cluster = floor_with(&sim, 3, &["consensus.plugin=ring"]).start().await;
        (1..=3).for_each(|node| sim.network().isolate(node));
        await_sides(&cluster, &[&[1], &[2], &[3]], secs(30)).await;
        let (stakes, before) = (Stakes::new(3.0, 1.0, 3), cluster.node(1).decisions().weights());
        let acted = join_all((0..TASKS).map(|task| draw(&cluster, task, stakes))).await;
        assert_eq!(draw(&cluster, 0, stakes).await, acted[0], "asking again changed the draw");

        let omitted = acted.iter().filter(|count| **count == 0).count() as f64;
        let redundant = acted.iter().map(|count| count.saturating_sub(1)).sum::<usize>() as f64;
        let each = 1.0 - 0.25_f64.powf(1.0 / 3.0);
        let rates = [(omitted, 0.25), (redundant, 3.0 * each - 0.75)];
        for (count, expected) in rates {
            let rate = count / TASKS as f64;
            println!("{rate:.3} against {expected:.3}");
            // Three standard errors of the wider of the two.
            assert!((rate - expected).abs() < 0.1);
        }

        sim.network().heal();
        cluster.converge(secs(60)).await;
        let conflicts = At(&cluster, 1).conflicts();
        assert!(conflicts.iter().all(|conflict| conflict.class == Class::Redundant));
        let after = cluster.node(2).decisions().weights();
        assert_eq!(
            (after.waste - before.waste, after.omission - before.omission),
            (redundant, omitted)
        );
        assert!(stakes.probability(after) < stakes.probability(before));
    });
}

#[test]
fn within_earshot_intent_tokens_prevent_all_redundancy() {
    simulate(2, async |sim| {
        let cluster = floor_with(&sim, 4, &["consensus.plugin=ring"]).start().await;
        await_sides(&cluster, &[&[1, 2, 3, 4]], secs(10)).await;
        let eager = Stakes::new(1e12, 1.0, 4);
        assert_eq!(join_all((0..10).map(|task| draw(&cluster, task, eager))).await, [1; 10]);
    });
}
