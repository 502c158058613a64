use muster::Priority;
use muster_testkit::Cluster;

use super::workload::*;
use crate::support::*;

const BUDGET: &str = "sync.storage_budget_bytes=50000";

fn count(cluster: &Cluster, node: usize, priority: Priority) -> usize {
    cluster.node(node).facts().count(&collection(priority))
}

fn budget_warning(cluster: &Cluster, node: usize) -> Option<String> {
    let warnings = cluster.node(node).status().warnings;
    warnings
        .into_iter()
        .find(|warning| warning.code == "storage-budget")
        .map(|warning| warning.message)
}

#[test]
fn a_store_of_positions_stops_growing() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 1, &["trust.sign=authority"]).await;
        let early = update_positions(&cluster, 1000).await;
        let late = update_positions(&cluster, 9000).await;
        assert!(late <= early + 100, "{early} bytes grew to {late}");
    });
}

#[test]
fn the_oldest_of_the_least_urgent_is_pruned_and_safety_never() {
    simulate(1, async |sim| {
        let cluster = quiet_cluster(&sim, 3, &[BUDGET]).await;
        for priority in Priority::ALL {
            write(&cluster, 1, changes(&collection(priority), 0..20, 908)).await;
        }
        sim.sleep(secs(60)).await;
        cluster.converge(secs(5)).await;
        let kept = Priority::ALL.map(|priority| count(&cluster, 3, priority));
        assert!(kept[0] == 20 && kept[1] >= 19 && kept[2] < 10 && kept[3] == 0, "{kept:?}");
        assert!(cluster.host(3).disk().bytes() < 55_000);

        write(&cluster, 2, changes(&collection(Priority::Safety), 20..60, 908)).await;
        sim.sleep(secs(60)).await;
        cluster.restart(3).await;
        assert_eq!(Priority::ALL.map(|priority| count(&cluster, 3, priority)), [60, 0, 0, 0]);
        assert!(budget_warning(&cluster, 1).unwrap().contains("never pruned"));
    });
}

#[test]
fn deleted_data_returns_neither_from_a_long_absence_nor_from_an_old_disk() {
    simulate(1, async |sim| {
        let log = collection(Priority::Audit);
        let value = |cluster: &Cluster, node, key| {
            let record = cluster.node(node).facts().record(&log, key);
            record.and_then(|record| record.latest("v").map(|version| version.value().to_vec()))
        };
        let cluster = quiet_cluster(&sim, 3, &[BUDGET]).await;
        write(&cluster, 2, vec![log.change("doomed").set("v", "old")]).await;
        cluster.converge(secs(5)).await;
        let old_disk = cluster.host(3).disk().image();

        sim.network().isolate(3);
        write(&cluster, 1, vec![log.change("doomed").clear("v")]).await;
        write(&cluster, 1, changes(&log, 0..60, 908)).await;
        sim.sleep(secs(1200)).await;
        assert_eq!(
            count(&cluster, 1, Priority::Audit),
            60,
            "nothing is pruned while a node is away"
        );
        assert!(budget_warning(&cluster, 1).unwrap().ends_with("caught up: n3"));
        write(
            &cluster,
            3,
            vec![collection(Priority::Operational).change("offline").set("v", "new")],
        )
        .await;

        sim.network().heal();
        sim.until("the deletion is pruned", secs(900), || {
            cluster.node(1).facts().record(&log, "doomed").is_none()
        })
        .await;
        cluster.converge(secs(5)).await;
        assert_eq!(count(&cluster, 1, Priority::Operational), 1);

        sim.network().isolate(3);
        cluster.host(3).crash();
        cluster.host(3).disk().restore(&old_disk);
        cluster.restart(3).await;
        assert_eq!(value(&cluster, 3, "doomed").unwrap(), b"old");
        write(&cluster, 3, vec![log.change("offline").set("v", "new")]).await;
        sim.network().heal();
        cluster.converge(secs(5)).await;
        for node in 1..=3 {
            assert_eq!(value(&cluster, node, "doomed"), None);
            assert_eq!(value(&cluster, node, "offline").unwrap(), b"new");
        }
    });
}
