//! Documents through the faults that have broken Automerge's users.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use muster::async_trait;
use muster::plugin::*;
use muster_storage::documents::{Documents, Edit};
use muster_testkit::Cluster;

use crate::support::*;

async fn append(cluster: &Cluster, number: usize, text: &str) {
    let edit = Edit::Splice { path: "/log".into(), at: None, delete: 0, insert: text.into() };
    cluster.app::<Documents>(number).edit("notes", None, vec![edit]).await.unwrap();
}

/// The letters that every node shows, in alphabetical order.
async fn letters(cluster: &Cluster) -> String {
    let mut documents = Vec::new();
    for number in cluster.numbers() {
        documents.push(cluster.app::<Documents>(number).get("notes").await.unwrap().unwrap());
    }
    assert!(documents.iter().all(|document| *document == documents[0]), "{documents:?}");
    let mut letters: Vec<_> = documents[0].content["log"].as_str().unwrap().chars().collect();
    letters.sort_unstable();
    letters.into_iter().collect()
}

#[test]
fn a_node_restored_from_an_older_copy_reuses_no_actor() {
    simulate(1, async |sim| {
        let cluster = floor_with(&sim, 3, &[]).app(Documents::new).start().await;
        append(&cluster, 1, "a").await;
        let (host, backup) = (cluster.host(1), cluster.host(1).disk().image());
        append(&cluster, 1, "b").await;
        cluster.converge(secs(10)).await;

        host.power_off();
        host.disk().restore(&backup);
        sim.network().split(&[&[1]]);
        cluster.restart(1).await;
        append(&cluster, 1, "c").await;
        sim.network().heal();
        cluster.converge(secs(20)).await;
        append(&cluster, 1, "d").await;
        cluster.converge(secs(5)).await;
        assert_eq!(letters(&cluster).await, "abcd");
    });
}

#[test]
fn an_edit_that_the_disk_refused_is_not_shown_and_blocks_no_later_one() {
    simulate(2, async |sim| {
        let cluster = floor_with(&sim, 3, &[]).app(Documents::new).start().await;
        append(&cluster, 1, "a").await;
        cluster.host(1).disk().set_full(true);
        let edit = Edit::Set { path: "/log".into(), value: "refused".into() };
        cluster.app::<Documents>(1).edit("notes", None, vec![edit]).await.unwrap_err();
        cluster.host(1).disk().set_full(false);
        append(&cluster, 1, "b").await;
        cluster.converge(secs(10)).await;
        assert_eq!(letters(&cluster).await, "ab");
    });
}

/// A transport that loses the data frame at which a shared count reaches zero.
#[derive(Clone)]
struct Lossy<T>(T, Arc<AtomicI64>);

#[async_trait]
impl<T: TransportPlugin> TransportPlugin for Lossy<T> {
    fn link(&self) -> Link {
        self.0.link()
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        Ok(Arc::new(Lossy(self.0.build(setup).await?, self.1.clone())))
    }
}

#[async_trait]
impl Transport for Lossy<Arc<dyn Transport>> {
    async fn send(&self, frame: Frame) -> Result<(), SendError> {
        if self.1.fetch_sub(1, Ordering::Relaxed) == 0 { Ok(()) } else { self.0.send(frame).await }
    }

    async fn recv(&self) -> Option<TransportEvent> {
        self.0.recv().await
    }
}

#[test]
fn documents_converge_and_go_quiet_whichever_frame_is_lost_and_if_a_side_restarts_or_is_wiped() {
    // Each run loses a later frame, until one has converged before that frame is sent.
    for lost in 0.. {
        let converged_first = simulate(3, async |sim| {
            let countdown = Arc::new(AtomicI64::new(-1));
            let shared = countdown.clone();
            let builder =
                Cluster::builder(sim.hosts(2), profile("single-room", &[])).app(Documents::new);
            let builder = builder.customise(move |host, node| {
                node.transport("libp2p", Lossy(host.transport("libp2p", LAN), shared.clone()))
            });
            let cluster = builder.start().await;
            let traffic_over_a_minute = async || {
                sim.sleep(secs(10)).await;
                let before = sim.network().traffic();
                sim.sleep(secs(60)).await;
                (sim.network().traffic() - before).bytes
            };
            let idle = traffic_over_a_minute().await;
            append(&cluster, 1, "a").await;
            cluster.converge(secs(5)).await;
            sim.network().split(&[&[1]]);
            for (number, text) in [(1, "b"), (2, "c"), (1, "d"), (2, "e")] {
                append(&cluster, number, text).await;
            }
            sim.sleep(secs(20)).await;

            sim.network().heal();
            countdown.store(lost, Ordering::Relaxed);
            cluster.converge(secs(60)).await;
            let converged_first = countdown.swap(-1, Ordering::Relaxed) >= 0;
            if lost % 3 > 0 {
                cluster.host(2).power_off();
                if lost % 3 == 2 {
                    cluster.host(2).disk().wipe();
                }
                cluster.restart(2).await;
                cluster.converge(secs(60)).await;
            }
            assert_eq!(letters(&cluster).await, "abcde", "frame {lost} was lost");
            assert!(traffic_over_a_minute().await < idle * 3 / 2, "frame {lost} was lost");
            converged_first
        });
        if converged_first {
            return assert!(lost > 3, "a repair takes more than {lost} frames");
        }
    }
}
