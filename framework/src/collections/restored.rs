//! The mark that a store bears once it has been restored from a backup.

use crate::plugin::{Batch, StateStore, StoreError};

const TABLE: &str = "collections";
const KEY: &[u8] = b"restored";

/// Marks the store that `batch` is for as restored, which holds the node's
/// [escrow](crate::merge::Escrow) quotas. `token` must differ for each restore.
pub fn mark_restored(batch: &mut Batch, token: u64) {
    batch.put(TABLE, KEY, token.to_be_bytes().to_vec());
}

pub(super) async fn token(store: &dyn StateStore) -> Result<Option<u64>, StoreError> {
    let mark = store.get(TABLE, KEY).await?;
    Ok(mark.map(|mark| mark.first_chunk().map_or(0, |token| u64::from_be_bytes(*token))))
}
