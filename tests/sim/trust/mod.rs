//! Reputation and high-stakes votes between whole nodes.

mod enrolment;
mod inflation;
mod revocation;

use muster::facts::Collection;
use muster::trust::{Exposure, Observation, QuorumCertificate, TrustConfig, Verdict, VoteError};
use muster::{NodeId, Priority};
use muster_testkit::Cluster;

use crate::facts::workload::{quiet_cluster, quiet_nodes, write};
use crate::support::*;

const READINGS: Collection = Collection::new("R", Priority::Operational);
const ONE_SITE: &str = "trust.quorum.several_clusters=false";

fn check_readings(cluster: &Cluster) {
    for number in cluster.numbers() {
        cluster.node(number).trust().validate(READINGS, |seen: &Observation| {
            Some(if seen.claim.latest("v")?.value() == b"true" {
                Verdict::Confirmed
            } else {
                Verdict::Denied
            })
        });
    }
}

async fn claim(cluster: &Cluster, node: usize, value: &'static str) -> bool {
    let key = node.to_string();
    let receipt = write(cluster, node, vec![READINGS.change(&key).set("v", value)]).await;
    cluster.sim().sleep(secs(1)).await;
    cluster.node(1).trust().corroboration(&READINGS, &key, receipt.entries()[0].dot()).corroborated
}

async fn vote(cluster: &Cluster, node: usize, choice: &'static str) -> Result<(), VoteError> {
    cluster
        .call(node, |node| async move { node.trust().vote("search", choice).await.map(drop) })
        .await
        .unwrap()
}

fn outcome(cluster: &Cluster, node: usize) -> Result<QuorumCertificate, String> {
    cluster.node(node).trust().motion("search").unwrap().outcome.map_err(|lack| lack.to_string())
}

#[test]
fn a_liar_loses_its_weight_everywhere_and_regains_it_slowly() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 4, &[]).await;
        check_readings(&cluster);
        sim.sleep(secs(2)).await;
        assert!(claim(&cluster, 4, "true").await);

        sim.network().isolate(4);
        write(&cluster, 1, vec![READINGS.change("shared").set("w", "honest")]).await;
        sim.sleep(secs(1)).await;
        write(&cluster, 4, vec![READINGS.change("shared").set("w", "later")]).await;
        sim.network().heal();
        cluster.converge(secs(5)).await;
        let shared = |node| {
            cluster
                .node(node)
                .facts()
                .record(&READINGS, "shared")
                .unwrap()
                .latest("w")
                .unwrap()
                .value()
                .to_vec()
        };
        assert_eq!(shared(2), b"later");

        for _ in 0..4 {
            assert!(!claim(&cluster, 4, "false").await);
        }
        cluster.restart(3).await;
        cluster.converge(secs(5)).await;
        for node in 1..=4 {
            let status = cluster.node(node).status();
            assert_eq!(
                status.members.iter().map(|member| member.reputation).collect::<Vec<_>>(),
                [1.0, 1.0, 1.0, 0.24]
            );
            assert!(status.warnings.iter().any(|warning| warning.code == "distrusted"));
            assert_eq!(shared(node), b"honest");
        }

        for _ in 0..4 {
            claim(&cluster, 4, "true").await;
        }
        assert!((0.3..0.4).contains(&cluster.node(1).trust().reputation(NodeId(4)).weight()));
    });
}

#[test]
fn a_liar_cannot_erase_what_a_witness_said() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 3, &[]).await;
        check_readings(&cluster);
        sim.sleep(secs(2)).await;
        for _ in 0..4 {
            claim(&cluster, 3, "false").await;
        }
        let opinions = Collection::new("?", Priority::Mission).permanent().authority();
        let keys = cluster.node(3).facts().list(&opinions, None, 9);
        assert_eq!(keys.len(), 2);
        write(
            &cluster,
            3,
            keys.iter().map(|record| opinions.change(record.key()).clear("v")).collect(),
        )
        .await;
        sim.sleep(secs(5)).await;
        assert!(cluster.restart(1).await.trust().reputation(NodeId(3)).is_distrusted());
    });
}

#[test]
fn two_faced_voters_make_one_certificate_at_most_and_are_exposed() {
    simulate(1, async |sim| {
        // Of ten nodes, eight make a quorum, and three may lie.
        let cluster = quiet_cluster(&sim, 10, &[ONE_SITE]).await;
        let (stop, go_on, liars) = ([1, 2, 3, 4, 5], [6, 7], [8, 9, 10]);
        sim.network().split(&[&go_on]);
        for node in stop.into_iter().chain(liars) {
            vote(&cluster, node, "stop").await.unwrap();
        }
        assert_eq!(vote(&cluster, 1, "go on").await, Err(VoteError::AlreadyVoted("stop".into())));
        sim.sleep(secs(5)).await;

        sim.network().split(&[&stop]);
        for node in liars {
            cluster.host(node).crash();
            cluster.host(node).disk().wipe();
        }
        for node in liars {
            cluster.restart(node).await;
        }
        for node in go_on.into_iter().chain(liars) {
            vote(&cluster, node, "go on").await.unwrap();
        }
        sim.sleep(secs(5)).await;
        assert_eq!(outcome(&cluster, 6).unwrap_err(), "it has 5 of the 8 votes that it needs");

        sim.network().heal();
        cluster.converge(secs(10)).await;
        sim.sleep(secs(1)).await;
        let (certificate, node) = (outcome(&cluster, 6).unwrap(), cluster.node(6));
        assert_eq!(certificate.choice(), "stop");
        assert_eq!(
            certificate
                .verify(node.context().roster(), &node.profile().section::<TrustConfig>().quorum),
            Ok(())
        );
        let exposed: Vec<_> = node.trust().exposures().iter().map(Exposure::node).collect();
        assert_eq!(exposed, [8, 9, 10].map(NodeId));
        assert!(exposed.iter().all(|liar| node.trust().reputation(*liar).weight() == 0.0));
    });
}

#[test]
fn votes_count_only_while_their_voters_are_corroborated() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 3, &[ONE_SITE]).await;
        check_readings(&cluster);
        sim.sleep(secs(2)).await;
        for (confirmed, lack) in [(1..=2, Some("only 2 of its voters")), (3..=3, None)] {
            for node in confirmed {
                assert!(claim(&cluster, node, "true").await);
            }
            for node in 1..=3 {
                vote(&cluster, node, "stop").await.unwrap();
            }
            cluster.converge(secs(5)).await;
            assert_eq!(
                outcome(&cluster, 2).err().map(|lack| lack[..20].to_owned()).as_deref(),
                lack
            );
        }
    });
}

#[test]
fn two_decisions_under_one_counter_expose_their_signer() {
    const ORDERS: Collection = Collection::new("O", Priority::Mission).with_history().authority();
    simulate(1, async |sim| {
        // The same seed gives the same incarnation, as a thief who rewinds a device would have.
        let hosts = sim.hosts(2);
        let environment = hosts[0].environment();
        let builder = quiet_nodes(hosts, LAN, &[]);
        let rewound = builder.customise(move |host, node| {
            if host.number() == 1 { node.environment(environment.clone()) } else { node }
        });
        let cluster = rewound.build();
        cluster.restart(2).await;
        for order in ["north", "south"] {
            sim.network().isolate(1);
            cluster.host(1).crash();
            cluster.host(1).disk().wipe();
            sim.sleep(secs(10)).await;
            cluster.restart(1).await;
            write(&cluster, 1, vec![ORDERS.change("crane").set("to", order)]).await;
            sim.network().heal();
            cluster.converge(secs(10)).await;
        }
        assert!(matches!(&cluster.node(2).trust().exposures()[..], [Exposure::Decisions(_)]));
        assert!(
            cluster.node(2).status().warnings.iter().any(|warning| warning.code == "equivocation")
        );
    });
}
