//! Every built-in plugin passes its suite, and every suite rejects a broken plugin.

use std::sync::Arc;

use async_trait::async_trait;
use muster::plugin::*;
use muster::runtime::Rng;
use muster::{Context, NodeId};
use muster_storage::{MemoryConfig, RedbConfig};
use muster_testkit::conformance::{self, Failure, Seat};
use muster_testkit::radio::Air;
use muster_transport_lora::LoraConfig;
use muster_transport_lora::emulator::Modem;
use rand::SeedableRng;
use tokio::sync::watch;

use super::tampering::{ConsensusBug, StoreBug, Tampered, TransportBug};
use crate::support::{LAN, building_floor, profile};

#[test]
fn redb_passes() -> Result<(), Failure> {
    conformance::store(&RedbConfig::default())
}

#[test]
fn memory_passes() -> Result<(), Failure> {
    conformance::store(&MemoryConfig::default())
}

#[test]
fn swim_passes() -> Result<(), Failure> {
    conformance::membership(&*building_floor(&[]).membership().unwrap().1, LAN)
}

#[test]
fn beacon_passes() -> Result<(), Failure> {
    conformance::membership(&*profile("radio-team", &[]).membership().unwrap().1, radio())
}

#[test]
fn raft_passes() -> Result<(), Failure> {
    conformance::consensus(&*consensus("raft"), LAN, 3)
}

#[test]
fn solo_passes() -> Result<(), Failure> {
    conformance::consensus(&*consensus("solo"), LAN, 1)
}

#[test]
fn ring_passes() -> Result<(), Failure> {
    conformance::consensus(&*consensus("ring"), LAN, 4)?;
    conformance::consensus(&*consensus("ring"), radio(), 3)
}

#[test]
fn libp2p_passes() -> Result<(), Failure> {
    conformance::transport(libp2p)
}

#[test]
fn lora_passes_on_both_emulated_modems() -> Result<(), Failure> {
    ["rnode", "meshtastic"].into_iter().try_for_each(|modem| {
        let settings =
            [&format!("transport.lora.modem={modem}"), "transport.lora.spreading_factor=7"];
        let config = LoraConfig::of(&profile("radio-team", &settings)).unwrap();
        let air = Air::new(Rng::seed_from_u64(0));
        conformance::transport(|seat| {
            let modem =
                Modem::start(&config, &air, seat.number, Rng::seed_from_u64(seat.number as u64));
            Arc::new(modem.transport(&config))
        })
    })
}

#[test]
fn broken_stores_are_rejected() {
    let memory: Arc<dyn StorePlugin> = Arc::new(MemoryConfig::default());
    let careless = Tampered::new(memory, StoreBug::IgnoresLimits);
    assert_fails(conformance::store(&careless), "reads show what was written");
    assert_fails(conformance::store(&SavesOnClose), "a crash keeps synced batches");
}

#[test]
fn broken_consensus_is_rejected() {
    for (plugin, bug, case) in [
        ("raft", ConsensusBug::ProposesTwice, "all apply each command once, in one order"),
        ("raft", ConsensusBug::NeedsEveryone, "the group outlives its leader"),
        ("ring", ConsensusBug::ClaimsToBeLinearizable, "the group outlives a power cut"),
    ] {
        assert_fails(conformance::consensus(&Tampered::new(consensus(plugin), bug), LAN, 3), case);
    }
    let stale = Tampered::new(consensus("raft"), ConsensusBug::ReadsStale);
    conformance::consensus(&stale, LAN, 3).unwrap_err();
}

#[test]
fn a_detector_that_never_convicts_is_rejected() {
    assert_fails(
        conformance::membership(&Optimist::default(), LAN),
        "a node is dead until it starts",
    );
}

#[test]
fn a_transport_that_truncates_is_rejected() {
    let truncating =
        |seat: &Seat| Arc::new(Tampered::new(libp2p(seat), TransportBug::Truncates(1000))) as _;
    assert_fails(conformance::transport(truncating), "frames of every size arrive unchanged");
}

#[track_caller]
fn assert_fails(outcome: Result<(), Failure>, case: &str) {
    let failure = outcome.expect_err(case);
    assert_eq!(failure.case, case, "{failure}");
}

fn consensus(name: &str) -> Arc<dyn ConsensusPlugin> {
    building_floor(&[&format!("consensus.plugin={name}")]).consensus().unwrap().1
}

fn radio() -> Link {
    profile("radio-team", &[]).transports()[0].1.link()
}

fn libp2p(seat: &Seat) -> Arc<dyn TransportPlugin> {
    let seeds: Vec<_> = seat.seeds.iter().map(ToString::to_string).collect();
    let settings = [
        format!("transport.libp2p.listen={}", seat.listen),
        format!("transport.libp2p.seeds={seeds:?}"),
        "transport.libp2p.mdns=false".into(),
    ];
    building_floor(&settings.each_ref().map(String::as_str)).transports().remove(0).1
}

/// Takes everyone for alive.
#[derive(Default)]
struct Optimist(watch::Sender<Members>);

#[async_trait]
impl MembershipPlugin for Optimist {
    async fn build(&self, setup: MembershipSetup) -> Result<Arc<dyn Membership>, BuildError> {
        let all = setup.context.roster().ids().into_iter().map(|id| (id, MemberState::Alive));
        Ok(Arc::new(Self(watch::Sender::new(all.collect()))))
    }
}

impl Membership for Optimist {
    fn members(&self) -> watch::Receiver<Members> {
        self.0.subscribe()
    }

    fn suspicion(&self, _: NodeId) -> f64 {
        0.0
    }
}

/// Works in memory, and writes its file only when it is closed.
struct SavesOnClose;

struct Unsaved {
    memory: Arc<dyn StateStore>,
    file: Arc<dyn StateStore>,
    batches: parking_lot::Mutex<Option<Batch>>,
}

#[async_trait]
impl StorePlugin for SavesOnClose {
    async fn build(&self, context: Context) -> Result<Arc<dyn StateStore>, BuildError> {
        let memory = MemoryConfig::default().build(context.clone()).await?;
        let file = RedbConfig::default().build(context).await?;
        memory.commit(file.dump().await?).await?;
        Ok(Arc::new(Unsaved { memory, file, batches: Some(Batch::new()).into() }))
    }
}

#[async_trait]
impl StateStore for Unsaved {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<bytes::Bytes>, StoreError> {
        self.memory.get(table, key).await
    }

    async fn scan(
        &self,
        table: &str,
        scan: Scan,
    ) -> Result<Vec<(bytes::Bytes, bytes::Bytes)>, StoreError> {
        self.memory.scan(table, scan).await
    }

    async fn tables(&self) -> Result<Vec<String>, StoreError> {
        self.memory.tables().await
    }

    fn commit(&self, batch: Batch) -> Commit {
        match self.batches.lock().as_mut().map(|batches| batches.extend(batch.clone())) {
            Some(_) => self.memory.commit(batch),
            None => self.file.commit(batch),
        }
    }

    async fn close(&self) {
        let batches = self.batches.lock().take().unwrap_or_default();
        self.file.commit(batches).await.unwrap();
        self.file.close().await;
    }
}
