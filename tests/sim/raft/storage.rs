use std::sync::atomic::{AtomicUsize, Ordering};

use muster::identity::{Issuer, Subject};
use muster::plugin::StorePlugin;
use muster::runtime::Environment;
use muster::{Context, NodeId};
use muster_consensus_raft::suite;
use muster_storage::{MemoryConfig, RedbConfig};

async fn passes_openrafts_suite(plugin: impl StorePlugin) {
    let (folder, opened) = (tempfile::tempdir().unwrap(), AtomicUsize::new(0));
    let context = || {
        let data_dir = folder.path().join(opened.fetch_add(1, Ordering::Relaxed).to_string());
        let credentials =
            Issuer::from_secret([1; 32]).issue(Subject::new(NodeId(1), "n1"), [2; 32]);
        Context::new(credentials, Environment::system().unwrap().with_data_dir(data_dir)).unwrap()
    };
    suite::run(context(), || async { plugin.build(context()).await.unwrap() }).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn redb_passes_openrafts_storage_suite() {
    passes_openrafts_suite(RedbConfig::default()).await;
}

#[tokio::test(start_paused = true)]
async fn memory_passes_openrafts_storage_suite() {
    passes_openrafts_suite(MemoryConfig::default()).await;
}
