//! Orders that an operator leaves in a stopped node's store, for Raft to carry out at its next
//! start.

use std::collections::BTreeSet;
use std::sync::Arc;

use muster::plugin::{Batch, BuildError, Group, StateMachine, StateStore, StoreError};
use muster::{Context, NodeId};
use openraft::storage::RaftStateMachine;
use openraft::{LogIdOptionExt, RaftLogReader};
use rand::Rng as _;
use serde::{Deserialize, Serialize};

use super::past::{Origin, Past};
use super::storage::{Key, Log, Machine, Tables};
use super::types::{Entry, Membership, SnapshotMeta, StoredMembership, Vote, log_id};
use super::wire::decode_row;
use crate::journal::Journal;

/// Each epoch's terms and indices start above any that the one before can have reached. So
/// the new log wins over every old one, and the indices of commands still only grow.
const EPOCH_SHIFT: u32 = 40;

/// What a store holds of one Raft group.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// The group's id.
    pub group: u8,
    /// The term of the last log entry. Of several survivors, the one with the highest term, and
    /// then the highest index, has lost least.
    pub term: u64,
    /// The index of the last log entry.
    pub index: u64,
    /// The voters, as last applied.
    pub voters: BTreeSet<NodeId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Order {
    Rejoin,
    Refound,
}

/// The Raft groups in which `store` has taken part.
pub async fn standings(store: &dyn StateStore) -> Result<Vec<Standing>, StoreError> {
    let (names, mut standings) = (store.tables().await?, Vec::new());
    for (group, tables) in (0..=u8::MAX).map(|group| (group, Tables::of(group))) {
        if !names.contains(&tables.state) {
            continue;
        }
        let last = match store.scan(&tables.log, muster::plugin::Scan::last()).await?.pop() {
            Some((_, row)) => Some(decode_row::<Entry>(&tables.log, &row)?.log_id),
            None => tables.get(store, Key::Purged).await?,
        };
        let last = last.unwrap_or(log_id(0, 0));
        let membership: Option<StoredMembership> = tables.get(store, Key::Membership).await?;
        let voters = membership.unwrap_or_default().voter_ids().map(|life| life.node).collect();
        standings.push(Standing { group, term: last.leader_id.term, index: last.index, voters });
    }
    Ok(standings)
}

/// Adds the order to rejoin `group` as a learner, which a store that was restored from a backup
/// needs. A node that is alone in its group founds it anew instead.
pub fn order_rejoin(group: u8, batch: &mut Batch) {
    Tables::of(group).put(batch, Key::Order, &Order::Rejoin);
}

/// Adds the order to found `group` anew, with this node's log as its history and this node as its
/// one voter. The other nodes join it as they meet it, and drop the decisions that it lacks.
pub fn order_refound(group: u8, batch: &mut Batch) {
    Tables::of(group).put(batch, Key::Order, &Order::Refound);
}

/// The epoch to which a term belongs.
pub(super) fn epoch_of(term: u64) -> u16 {
    (term >> EPOCH_SHIFT) as u16
}

/// Carries out the group's order, if there is one.
pub(super) async fn obey(
    context: &Context,
    group: &Group,
    journal: &Journal,
    machine: &Arc<dyn StateMachine>,
) -> Result<(), BuildError> {
    let (tables, store) = (Tables::of(group.id), journal.store());
    let Some(order) = tables.get::<Order>(store, Key::Order).await? else { return Ok(()) };
    let past = tables.get(store, Key::Past).await?;
    let mut past = past.unwrap_or_else(|| Past::blank(context.id(), BTreeSet::new()));
    past.renounce(0, context.rng().next_u32());

    let mut batch = Batch::new();
    if order == Order::Refound || group.nodes.len() == 1 {
        // Any entry may have been committed, for all that this node knows.
        let mut log = Log::open(tables.clone(), journal.clone(), usize::MAX).await?;
        let mut machine = Machine::open(tables.clone(), journal.clone(), machine.clone()).await?;
        let (applied, _) = machine.applied_state().await?;
        machine.apply_entries(&log.try_get_log_entries(applied.next_index()..).await?).await?;
        refound(&tables, &mut past, &mut batch)?;
    }
    tables.put(&mut batch, Key::Past, &past);
    tables.delete(&mut batch, Key::Order);
    journal.write(batch);
    journal.finish().await;
    journal.fault().map_or(Ok(()), |fault| Err(fault.into()))
}

fn refound(tables: &Tables, past: &mut Past, batch: &mut Batch) -> Result<(), BuildError> {
    let epoch = past.origin.epoch.checked_add(1).ok_or("the group was recovered too often")?;
    past.origin = Origin { epoch, founders: [past.life].into() };
    let start = u64::from(epoch) << EPOCH_SHIFT;
    let position = log_id(start, start);
    let founders = Membership::new_with_defaults(vec![past.origin.founders.clone()], []);
    let last_membership = StoredMembership::new(Some(position), founders);
    let meta = SnapshotMeta { last_log_id: Some(position), last_membership };
    Machine::reposition(tables, batch, &meta, start);
    batch.clear(&tables.log);
    tables.put(batch, Key::Purged, &position);
    tables.put(batch, Key::Vote, &Vote::new(start, past.life));
    Ok(())
}
