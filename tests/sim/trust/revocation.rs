//! Lost devices.

use muster::identity::{CertificateError, Issuer, Line, Roster};
use muster::trust::ProclaimError;
use muster_testkit::Conditions;

use super::enrolment::{all_have, enrol, note, office, radio_team, read};
use super::*;
use crate::facts::workload::{changes, collection};

/// Does what `muster revoke` does, with `by` as the running node.
async fn revoke(cluster: &Cluster, office: &Roster, lost: u16, by: usize, keep_late: bool) {
    let node = cluster.node(by);
    node.context().roster().decrees().iter().for_each(|decree| office.obey(decree).unwrap());
    let line = node.trust().line(NodeId(lost), keep_late);
    let decrees = cluster.sim().issuer().revoke(office, NodeId(lost), line).unwrap();
    let proclaimed = cluster.call(by, |node| async move { node.trust().proclaim(&decrees).await });
    proclaimed.await.unwrap().unwrap();
}

fn warning(cluster: &Cluster, node: usize, code: &str) -> Option<String> {
    let mut warnings = cluster.node(node).status().warnings.into_iter();
    warnings.find(|warning| warning.code == code).map(|warning| warning.message)
}

fn count(cluster: &Cluster, node: usize, counter: &'static str) -> u64 {
    cluster.node(node).context().health().counter(counter).get()
}

#[test]
fn over_radio_a_revoked_node_neither_reads_nor_writes_and_an_absent_one_catches_up() {
    for seed in 0..3 {
        simulate(seed, async |sim| {
            // The lost n5 hears everyone in the line, and n4 misses two changes of key.
            let line = [(1, 2), (2, 3), (3, 4), (1, 6)];
            sim.network().on("lora").set_topology(line.into_iter().chain((1..=4).map(|n| (n, 5))));
            sim.network().set_conditions(Conditions::default().loss(0.1));
            let (cluster, _) = radio_team(&sim, 6).await;
            let office = office(&cluster);
            note(&cluster, 5, "early", "found").await;
            sim.until("all have it", secs(600), || all_have(&cluster, &[1, 2, 3, 4], "early"))
                .await;
            cluster.host(4).power_off();

            revoke(&cluster, &office, 5, 1, false).await;
            let knows = |node| cluster.node(node).context().roster().is_revoked(NodeId(5));
            let spread = sim.until("n3 knows", secs(900), || knows(3)).await;
            revoke(&cluster, &office, 6, 2, false).await;
            note(&cluster, 3, "secret", "new").await;
            note(&cluster, 5, "late", "false").await;
            sim.until("n1 has it", secs(1800), || all_have(&cluster, &[1], "secret")).await;

            cluster.restart(4).await;
            let back =
                sim.until("n4 is back", secs(1800), || all_have(&cluster, &[4], "secret")).await;
            println!("two hops took {spread:.0?}, and the absent node {back:.0?}");
            cluster.restart(4).await;
            note(&cluster, 4, "back", "again").await;
            sim.until("n1 hears n4", secs(1800), || all_have(&cluster, &[1], "back")).await;
            sim.until("equal digests", secs(3600), || cluster.agree(&[1, 2, 3, 4])).await;

            assert_eq!((read(&cluster, 5, "secret"), read(&cluster, 5, "back")), (None, None));
            for node in 1..=4 {
                assert_eq!(read(&cluster, node, "early"), Some(("found".into(), true)));
                assert_eq!(read(&cluster, node, "late"), None);
                assert_eq!(cluster.node(node).status().revoked, ["n5", "n6"]);
            }
            assert!(count(&cluster, 2, "frames_from_revoked") > 0);
            assert_eq!(count(&cluster, 4, "link_keys_received"), 0, "it kept the key");
        });
    }
}

#[test]
fn nodes_enrolled_before_and_after_a_revocation_come_by_the_new_radio_key() {
    simulate(1, async |sim| {
        let (cluster, _) = radio_team(&sim, 3).await;
        let office = office(&cluster);
        let before = enrol(&cluster, &office);
        revoke(&cluster, &office, 3, 1, false).await;
        for newcomer in [before, enrol(&cluster, &office)] {
            let key = newcomer.to_string();
            cluster.restart(newcomer).await;
            note(&cluster, newcomer, &key, "here").await;
            sim.until("it is heard", secs(900), || all_have(&cluster, &[1, 2], &key)).await;
        }
        assert_eq!(read(&cluster, 3, "5"), None);
    });
}

#[test]
fn all_agree_on_the_line_whatever_the_clock_said_and_late_writes_can_be_taken_in() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 3, &[]).await;
        let office = office(&cluster);
        note(&cluster, 1, "shared", "true").await;
        note(&cluster, 3, "early", "found").await;
        cluster.converge(secs(5)).await;

        // n2 has not heard, and takes what n3 writes with its clock set back, before and after a restart.
        sim.network().split(&[&[2, 3]]);
        revoke(&cluster, &office, 3, 1, false).await;
        note(&cluster, 3, "shared", "overwritten").await;
        sim.until("n2 takes it", secs(5), || cluster.agree(&[2, 3])).await;
        cluster.host(3).clock().set(secs(1));
        cluster.restart(3).await;
        note(&cluster, 3, "late", "backdated").await;
        sim.until("n2 takes it", secs(10), || all_have(&cluster, &[2], "late")).await;

        sim.network().heal();
        let notes = |node| ["early", "shared", "late"].map(|key| read(&cluster, node, key));
        let text = |text: &str, marked| Some((text.to_owned(), marked));
        for _ in 0..2 {
            sim.until("equal digests", secs(60), || cluster.agree(&[1, 2])).await;
            for node in [1, 2] {
                assert_eq!(notes(node), [text("found", true), text("true", false), None]);
            }
            sim.sleep(secs(10)).await;
            assert!(warning(&cluster, 2, "writes-withheld").unwrap().contains("from n3"));
            sim.network().isolate(2);
            cluster.restart(2).await;
        }

        sim.network().heal();
        revoke(&cluster, &office, 3, 2, true).await;
        sim.until("n1 takes them", secs(60), || notes(1) == notes(2) && notes(1)[2].is_some())
            .await;
        assert_eq!(notes(1)[1..], [text("overwritten", true), text("backdated", true)]);
        assert_eq!(warning(&cluster, 2, "writes-withheld"), None);
        cluster.restart(2).await;
        assert_eq!(notes(2), notes(1));
    });
}

#[test]
fn a_revoked_leader_leaves_its_group_and_hears_nothing_through_a_relay() {
    simulate(1, async |sim| {
        let cluster = floor(&sim, 4).await;
        let lost = cluster.elect(secs(10)).await;
        let rest: Vec<_> = (1..=4).filter(|node| *node != lost).collect();
        revoke(&cluster, &office(&cluster), lost as u16, rest[0], false).await;
        let names: Vec<_> = rest.iter().map(|node| format!("n{node}")).collect();
        let has_left = |node: &usize| {
            let status = cluster.node(*node).status();
            status.voters == names
                && status.members.len() == 3
                && status.links[0].neighbours.len() == 2
        };
        sim.until("it has left", secs(30), || rest.iter().all(has_left)).await;
        assert!(cluster.leader_of(&rest).is_some());
        note(&cluster, rest[1], "secret", "new").await;
        sim.sleep(secs(60)).await;
        assert_eq!((read(&cluster, lost, "secret"), cluster.leader_of(&[lost])), (None, None));
    });
}

#[test]
fn a_revoked_node_neither_holds_up_pruning_nor_brings_back_what_was_deleted() {
    simulate(1, async |sim| {
        let log = collection(Priority::Audit);
        let cluster = quiet_cluster(&sim, 3, &["sync.storage_budget_bytes=50000"]).await;
        write(&cluster, 3, vec![log.change("doomed").set("v", "old")]).await;
        cluster.converge(secs(5)).await;
        sim.network().isolate(3);
        write(&cluster, 1, vec![log.change("doomed").clear("v")]).await;
        write(&cluster, 1, changes(&log, 0..60, 908)).await;
        let is_gone = |node| cluster.node(node).facts().record(&log, "doomed").is_none();
        assert_eq!(sim.within(secs(300), || is_gone(1)).await, None);

        revoke(&cluster, &office(&cluster), 3, 1, false).await;
        sim.until("the deletion is pruned", secs(900), || is_gone(1) && is_gone(2)).await;
        sim.network().heal();
        assert_eq!(sim.within(secs(60), || !is_gone(1) || !is_gone(2)).await, None);
    });
}

#[test]
fn revocations_made_apart_with_two_copies_of_the_issuers_key_are_mended_by_a_third() {
    simulate(1, async |sim| {
        let sealed = muster::plugin::Link::new(1200, 1_000_000);
        let cluster = quiet_nodes(sim.hosts(4), LAN, &[]).link("sealed", sealed).start().await;
        sim.network().split(&[&[1], &[2]]);
        revoke(&cluster, &office(&cluster), 3, 1, false).await;
        revoke(&cluster, &office(&cluster), 4, 2, false).await;
        sim.network().split(&[&[1, 2]]);
        let is_stale = |node| warning(&cluster, node, "radio-key-stale").is_some();
        sim.until("both warn", secs(60), || is_stale(1) && is_stale(2)).await;

        revoke(&cluster, &office(&cluster), 3, 1, false).await;
        sim.until("neither warns", secs(60), || !is_stale(1) && !is_stale(2)).await;
        sim.network().on("sim").isolate(1);
        note(&cluster, 1, "sealed", "anew").await;
        sim.until("one key", secs(60), || all_have(&cluster, &[2], "sealed")).await;
    });
}

#[test]
fn only_the_issuer_can_revoke() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 3, &[]).await;
        let impostor = Issuer::from_secret([9; 32]);
        let roster = Roster::of(impostor.deployment(), &[]).unwrap();
        let forged = impostor.revoke(&roster, NodeId(1), Line::default()).unwrap();
        let refusal = cluster.node(3).trust().proclaim(&forged).await.unwrap_err();
        assert_eq!(refusal, ProclaimError::Refused(CertificateError::ForgedDecree));

        // A member that has been tampered with writes it as a fact all the same.
        let decrees = Collection::new("@", Priority::Safety).with_history();
        write(&cluster, 3, vec![decrees.change("k").set("d", forged[0].to_bytes())]).await;
        sim.sleep(secs(5)).await;
        assert!(warning(&cluster, 2, "entry-refused").unwrap().contains("issuer"));
        assert!(cluster.node(2).status().revoked.is_empty());
    });
}

#[test]
fn a_radio_team_that_two_revocations_have_split_says_so_and_one_more_joins_it() {
    simulate(1, async |sim| {
        let (cluster, _) = radio_team(&sim, 4).await;
        sim.network().split(&[&[1], &[2]]);
        revoke(&cluster, &office(&cluster), 3, 1, false).await;
        revoke(&cluster, &office(&cluster), 4, 2, false).await;
        sim.network().split(&[&[1, 2]]);
        let advises = || warning(&cluster, 1, "stranger").is_some_and(|it| it.contains("revoke"));
        sim.until("n1 says what to do", secs(900), advises).await;
        revoke(&cluster, &office(&cluster), 4, 1, false).await;
        sim.until("n2 knows of both", secs(1800), || cluster.node(2).status().revoked.len() == 2)
            .await;
    });
}

#[test]
fn a_write_that_only_the_lost_node_had_received_survives_being_overwritten_by_it() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 3, &[]).await;
        sim.network().split(&[&[2, 3]]);
        revoke(&cluster, &office(&cluster), 3, 1, false).await;
        for (writer, text) in [(2, "true"), (3, "overwritten")] {
            note(&cluster, writer, "k", text).await;
            sim.until("both have it", secs(10), || cluster.agree(&[2, 3])).await;
        }
        sim.network().heal();
        sim.until("n1 has it", secs(120), || all_have(&cluster, &[1], "k")).await;
        assert_eq!(read(&cluster, 1, "k"), Some(("true".into(), false)));
    });
}

#[test]
fn a_region_outlives_its_last_resident() {
    simulate(1, async |sim| {
        let hosts = sim.hosts_with(5, |node| node.region = format!("r{}", 1 + node.id.0 / 5));
        let cluster = Cluster::builder(hosts, profile("urban-search", &[])).start().await;
        let office = office(&cluster);
        for (lost, voters) in [(5, 4), (4, 3)] {
            sim.sleep(secs(20)).await;
            revoke(&cluster, &office, lost, 1, false).await;
            sim.until("its vote goes", secs(60), || {
                cluster.node(1).status().voters.len() == voters
            })
            .await;
        }
        let resource = muster::decisions::Resource::new("claim", "r2:crane");
        let request = muster::decisions::Request::new(resource, "a");
        let claim = cluster.call(1, |node| async move { node.decisions().claim(request).await });
        assert!(claim.await.unwrap().is_err(), "an empty region decides nothing");
    });
}
