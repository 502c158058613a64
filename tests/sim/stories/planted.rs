//! Each standing check passes on a story, and fails on it once a bug is planted.

use std::sync::Arc;

use muster::net::{ChannelId, LinkId};
use muster::node::NodeBuilder;
use muster::{Lane, Node};
use muster_testkit::story::Vocabulary;
use muster_testkit::{ClusterBuilder, Host};
use tokio::time::Instant;

use super::tampering::{ConsensusBug, Reaction, StoreBug, Tampered, TransportBug};
use super::{play, vocabulary};
use crate::support::{LAN, building_floor, millis, secs};

#[test]
fn an_acknowledgement_before_the_sync_loses_a_write() {
    let events =
        "expect leader within 10s\ndisk n1 sync 50ms\nisolate n1\nwrite n1 k v\npower-off n1";
    let bug = customised(|host, node| {
        let bug = StoreBug::AcknowledgesBeforeTheSync;
        node.store(
            "hasty",
            Tampered::new(
                Arc::new(host.disk().clone()) as Arc<dyn muster::plugin::StorePlugin>,
                bug,
            ),
        )
    });
    assert_caught(events, &bug, "no acknowledged write is lost");
}

#[test]
fn a_stale_read_is_not_linearizable() {
    let events =
        "conditions delay 20ms\nexpect leader within 10s\nevery 30ms for 5s contend any crane";
    assert_caught(
        events,
        &consensus("raft", ConsensusBug::ReadsStale),
        "final claims are linearizable",
    );
}

#[test]
fn a_dropped_repair_leaves_the_digests_apart() {
    let events = "patience 12s\nat 2s isolate n3\nat 5s write n1 k v\nexpect value k v on n2 within 1s\nat 8s";
    let bug = customised(|host, node| {
        let bug = TransportBug::DropsDataAfter(Instant::now() + secs(7));
        let link: Arc<dyn muster::plugin::TransportPlugin> =
            Arc::new(host.transport("libp2p", LAN));
        node.transport("libp2p", Tampered::new(link, bug))
    });
    assert_caught(events, &bug, "digests converge");
}

#[test]
fn endless_retries_are_not_idle() {
    let retry_for_ever = |node: &Node| {
        let (channel, _) = node.messenger().open(ChannelId::application(0)).unwrap();
        let mut changes = node.facts().subscribe();
        node.context().spawn(async move {
            while changes.recv().await.is_ok_and(|changed| changed.key() != "k") {}
            loop {
                channel.broadcast(LinkId(0), Lane::Control, vec![0; 100].into()).ok();
                tokio::time::sleep(millis(100)).await;
            }
        });
    };
    let bug = vocabulary().prepare(move |_, cluster| cluster.app(retry_for_ever));
    assert_caught("write n1 k v", &bug, "traffic falls back to idle");
}

#[test]
fn waiting_for_everyone_is_no_progress() {
    let events = "at 2s crash n3\nexpect members n3 dead within 30s\nexpect progress within 10s";
    assert_caught(
        events,
        &consensus("raft", ConsensusBug::NeedsEveryone),
        "expect progress within 10s",
    );
}

#[test]
fn a_protocol_that_overstates_its_guarantee_overturns_a_final_claim() {
    let events = "set consensus.plugin=ring\npatience 24s\nat 3s split n1\nwait 15s\n\
                  claim n1 crane a\nclaim n2 pump b\nclaim n2 crane b";
    let bug = consensus("ring", ConsensusBug::ClaimsToBeLinearizable);
    assert_caught(events, &bug, "no final claim is overturned");
}

#[test]
fn a_panic_is_remembered_across_a_restart() {
    let events = "patience 12s\nat 2s try claim n1 crane poison\nrestart all";
    assert_caught(
        events,
        &consensus("raft", ConsensusBug::Trips(Reaction::Panics)),
        "nothing panics",
    );
}

fn assert_caught(events: &str, planted: &Vocabulary, check: &str) {
    let sound = play(&vocabulary(), events);
    assert!(sound.ok, "without the bug:\n{sound}");
    let report = play(planted, events);
    let caught = report.checks.iter().any(|it| it.name == check && !it.ok);
    assert!(caught && !report.ok, "with the bug:\n{report}");
}

fn customised(
    change: impl Fn(&Host, NodeBuilder) -> NodeBuilder + Copy + Send + Sync + 'static,
) -> Vocabulary {
    vocabulary().prepare(move |_, cluster: ClusterBuilder| cluster.customise(change))
}

fn consensus(plugin: &'static str, bug: ConsensusBug) -> Vocabulary {
    customised(move |_, node| {
        let profile = building_floor(&[&format!("consensus.plugin={plugin}")]);
        node.consensus(plugin, Tampered::new(profile.consensus().unwrap().1, bug))
    })
}
