//! Nodes that join a deployment while it runs.

use muster::identity::{Roster, Subject};
use muster::plugin::MemberState;
use muster_testkit::Sim;
use muster_transport_lora::emulator::Radios;
use rand::RngExt;

use super::*;

const NOTES: Collection = Collection::new("N", Priority::Safety);

/// The issuer's own roster, as `muster init` leaves it.
pub(super) fn office(cluster: &Cluster) -> Roster {
    let (issuer, founder) = (cluster.sim().issuer(), cluster.host(1));
    Roster::of(issuer.deployment(), founder.credentials().decrees()).unwrap()
}

/// Enrols a node, which is left off, and returns its number.
pub(super) fn enrol(cluster: &Cluster, office: &Roster) -> usize {
    let (sim, id) = (cluster.sim(), office.next_id());
    let keys =
        sim.issuer().enrol(office, Subject::new(id, format!("n{}", id.0)), sim.rng().random());
    cluster.add(sim.add_host(keys.unwrap()), cluster.profile(1));
    id.0.into()
}

pub(super) async fn radio_team(sim: &Sim, nodes: usize) -> (Cluster, Radios) {
    let radios = Radios::new(sim);
    let cluster = Cluster::builder(sim.hosts(nodes), profile("radio-team", &[]));
    let cluster = radios.equip(cluster).start().await;
    sim.sleep(secs(300)).await;
    (cluster, radios)
}

pub(super) async fn note(cluster: &Cluster, node: usize, key: &str, text: &'static str) {
    write(cluster, node, vec![NOTES.change(key).set("v", text)]).await;
}

/// A note's text, and whether it is marked as a revoked node's.
pub(super) fn read(cluster: &Cluster, node: usize, key: &str) -> Option<(String, bool)> {
    let record = cluster.node(node).facts().record(&NOTES, key)?;
    let version = record.latest("v")?;
    Some((String::from_utf8_lossy(version.value()).into(), version.is_revoked()))
}

pub(super) fn all_have(cluster: &Cluster, nodes: &[usize], key: &str) -> bool {
    nodes.iter().all(|node| read(cluster, *node, key).is_some())
}

#[test]
fn a_newcomer_is_known_beyond_its_neighbours_and_after_restarts_and_gets_a_vote() {
    simulate(1, async |sim| {
        sim.network().set_topology([(1, 2), (1, 3), (2, 3), (3, 4)]);
        let cluster = floor(&sim, 3).await;
        cluster.elect(secs(10)).await;
        cluster.stop(2).await;
        let newcomer = enrol(&cluster, &office(&cluster));
        cluster.restart(newcomer).await;
        note(&cluster, newcomer, "hello", "from n4").await;
        sim.until("n1 has it", secs(10), || all_have(&cluster, &[1], "hello")).await;

        cluster.stop(newcomer).await;
        cluster.restart(2).await;
        sim.until("n2 has it", secs(10), || all_have(&cluster, &[2], "hello")).await;
        sim.network().isolate(2);
        assert_eq!(cluster.restart(2).await.context().roster().name(NodeId(4)), "n4");

        sim.network().heal();
        cluster.restart(newcomer).await;
        sim.until("four voters", secs(60), || cluster.node(1).status().voters.len() == 4).await;
    });
}

#[test]
fn a_newcomer_introduces_itself_over_two_radio_hops() {
    simulate(1, async |sim| {
        sim.network().on("lora").set_topology([(1, 2), (2, 3)]);
        let (cluster, _) = radio_team(&sim, 2).await;
        let newcomer = enrol(&cluster, &office(&cluster));
        cluster.restart(newcomer).await;
        note(&cluster, newcomer, "hello", "from n3").await;
        sim.until("n1 has it", secs(300), || all_have(&cluster, &[1], "hello")).await;
        let state = || cluster.node(1).members().borrow().get(&NodeId(3)).copied();
        sim.until("n1 sees it", secs(600), || state() == Some(MemberState::Alive)).await;
    });
}

#[test]
fn a_node_that_was_enrolled_and_never_started_is_on_every_roster_or_on_none() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 2, &[]).await;
        let office = office(&cluster);
        let [_, started] = [(); 2].map(|()| enrol(&cluster, &office));
        cluster.restart(started).await;
        let ids = |node| cluster.node(node).context().roster().ids();
        sim.until("one roster", secs(700), || ids(1) == ids(started)).await;
    });
}
