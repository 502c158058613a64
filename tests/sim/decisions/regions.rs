//! A group for each region, under a group with a seat for each.

use muster_testkit::Sim;

use super::*;
use crate::support::*;

const R1: &[usize] = &[1, 2, 3, 4];
const R2: &[usize] = &[5, 6, 7, 8];
const R3: &[usize] = &[9, 10, 11, 12];

/// Three regions of four, so that the last of each is outside the fleet's group.
async fn start(sim: &Sim) -> Cluster {
    let hosts = sim.hosts_with(12, |it| it.region = format!("r{}", it.id.0.div_ceil(4)));
    let cluster =
        Cluster::builder(hosts, building_floor(&["authority.regional=true"])).start().await;
    let ready = |node: usize| {
        let reaches = |name| cluster.node(node).decisions().has_quorum(&resource(name));
        ["r1:a", "r2:a", "r3:a", "fleet"].into_iter().all(reaches)
    };
    sim.until("every group is within reach of all", secs(20), || (1..=12).all(ready)).await;
    cluster
}

async fn transfer(at: At<'_>, name: &str, region: &'static str) -> Result<(), DecisionError> {
    let resource = resource(name);
    let call =
        move |node: muster::Node| async move { node.decisions().transfer(&resource, region).await };
    at.0.call(at.1, call).await.unwrap()
}

#[test]
fn any_node_takes_any_request() {
    simulate(1, async |sim| {
        let cluster = start(&sim).await;
        for name in ["r1:crane", "r3:crane", "helicopter", "r9:boat"] {
            let claim = At(&cluster, 8).claim(name, "a").await.unwrap();
            assert_eq!(
                (claim.standing, At(&cluster, 8).view(name).as_ref()),
                (Standing::Final, Some(&claim))
            );
            assert_eq!(
                At(&cluster, 4).claim(name, "b").await,
                Err(DecisionError::Held(claim.clone()))
            );
            await_claim(&cluster, name, Some(&claim), secs(5)).await;
            At(&cluster, 12).release(name, claim.token).await.unwrap();
            assert_eq!(At(&cluster, 5).holder(name).await, Ok(None));
        }
    });
}

#[test]
fn a_cut_off_region_is_final_on_what_it_owns_and_nobody_can_take_that_away() {
    simulate(2, async |sim| {
        let cluster = start(&sim).await;
        transfer(At(&cluster, 4), "pier", "r2").await.unwrap();
        cluster.converge(secs(5)).await;
        sim.network().split(&[R2]);
        sim.sleep(secs(15)).await;
        for name in ["r2:crane", "pier"] {
            assert_eq!(At(&cluster, 8).claim(name, "a").await.unwrap().standing, Standing::Final);
            assert_eq!(At(&cluster, 1).claim(name, "b").await, Err(NO_QUORUM));
        }
        assert_eq!(At(&cluster, 8).claim("helicopter", "a").await, Err(NO_QUORUM));
        assert_eq!(transfer(At(&cluster, 1), "pier", "r3").await, Err(NO_QUORUM));
        At(&cluster, 12).claim("helicopter", "b").await.unwrap();

        let old = At(&cluster, 8).view("pier").unwrap();
        sim.network().heal();
        await_claim(&cluster, "pier", Some(&old), secs(20)).await;
        sim.sleep(secs(5)).await;
        transfer(At(&cluster, 1), "pier", "r3").await.unwrap();
        assert!(At(&cluster, 6).claim("pier", "c").await.unwrap().token > old.token);
        assert_eq!(cluster.node(6).decisions().owner(&resource("pier")).as_deref(), Some("r3"));
    });
}

#[test]
fn a_move_that_is_cut_at_any_moment_leaves_at_most_one_owner() {
    for step in 0..4 {
        simulate(step, async |sim| {
            let cluster = start(&sim).await;
            transfer(At(&cluster, 4), "pier", "r2").await.unwrap();
            cluster.converge(secs(5)).await;
            let cut = async {
                sim.sleep(millis(step * step * 3)).await;
                sim.network().split(&[R1, R2, R3]);
            };
            _ = tokio::join!(transfer(At(&cluster, 4), "pier", "r3"), cut);
            sim.sleep(secs(5)).await;
            let claims =
                [(4, "a"), (8, "b"), (12, "c")].map(|(at, to)| At(&cluster, at).claim("pier", to));
            let granted = futures::future::join_all(claims).await;
            assert!(granted.iter().flatten().count() <= 1, "{granted:?}");
        });
    }
}

#[test]
fn seats_move_when_their_holders_die() {
    simulate(4, async |sim| {
        let cluster = start(&sim).await;
        let claim = At(&cluster, 4).claim("helicopter", "a").await.unwrap();
        for first in [R1[0], R2[0], R3[0]] {
            cluster.host(first).power_off();
            sim.sleep(secs(15)).await;
        }
        assert_eq!(At(&cluster, 12).holder("helicopter").await, Ok(Some(claim)));
        At(&cluster, 8).claim("r1:crane", "a").await.unwrap();
    });
}
