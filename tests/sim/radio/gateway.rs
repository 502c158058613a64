//! Nodes with both a radio and IP.

use tokio::time::Instant;

use super::*;

/// n1 and n2 have IP alone, n3 has both, and n4 and n5 have radios alone, in a line.
async fn bridged(sim: &Sim) -> (Cluster, Radios) {
    sim.network().on("lora").set_topology([(3, 4), (4, 5)]);
    let gateway = ["transport.libp2p.enabled=true", "membership.plugin=swim"];
    let wired = [gateway[0], gateway[1], "transport.lora.enabled=false"];
    let (cluster, radios) = prepare(sim, 5, &[]);
    let cluster = (cluster.profile_of(3, profile("radio-team", &gateway)))
        .profile_of(1, profile("radio-team", &wired))
        .profile_of(2, profile("radio-team", &wired))
        .start()
        .await;
    sim.until("all see all", secs(120), || is_whole(&cluster)).await;
    (cluster, radios)
}

#[test]
fn a_report_crosses_from_ip_to_the_radio_and_back() {
    simulate(1, async |sim| {
        let (cluster, _) = bridged(&sim).await;
        for writer in [1, 5] {
            let id = report(&cluster, writer).await;
            sim.until("the report", secs(30), || all_know(&cluster, &id)).await;
        }
    });
}

#[test]
fn probes_and_a_busy_ip_side_stay_off_the_radio() {
    simulate(2, async |sim| {
        let (cluster, radios) = bridged(&sim).await;
        sim.sleep(secs(300)).await;
        cluster.host(2).power_off();
        let state = || cluster.node(1).members().borrow()[&cluster.host(2).id()];
        sim.until("the death", secs(3), || state() == MemberState::Dead).await;
        assert_eq!(sim.within(secs(600), || state() != MemberState::Dead).await, None);
        // The ring has had time to close over the gap.
        let start = Instant::now();
        sim.sleep(secs(600)).await;
        let load = radios.air().load_since(start);
        assert!(load < 0.03, "with one node dead, idle traffic takes {load} of the channel");

        backlog(&cluster, 1, 500_000).await;
        sim.sleep(secs(300)).await;
        for writer in [1, 5] {
            let id = report(&cluster, writer).await;
            sim.until("an urgent report", secs(30), || all_know(&cluster, &id)).await;
        }
        assert!(radios.air().load_since(start) < 0.2);
    });
}

#[test]
fn gateways_prefer_ip_and_fall_back_to_the_radio() {
    simulate(3, async |sim| {
        let settings = ["transport.libp2p.enabled=true", "membership.plugin=swim"];
        let (cluster, _) = prepare(&sim, 3, &settings);
        let cluster = cluster.start().await;
        sim.sleep(secs(120)).await;
        let id = report(&cluster, 1).await;
        sim.until("the report, by IP", millis(100), || all_know(&cluster, &id)).await;

        sim.network().on("libp2p").isolate(3);
        let dead =
            || cluster.node(1).members().borrow()[&cluster.host(3).id()] == MemberState::Dead;
        assert_eq!(sim.within(secs(60), dead).await, None);
        for writer in [1, 3] {
            let id = report(&cluster, writer).await;
            sim.until("the report, by radio", secs(30), || all_know(&cluster, &id)).await;
        }
        assert!(is_whole(&cluster));
    });
}
