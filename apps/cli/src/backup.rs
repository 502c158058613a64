//! The backup file: a name and version, every row of one node's store, and a checksum.

use std::collections::BTreeMap;

use anyhow::{Context as _, ensure};
use bytes::Bytes;
use muster::Context;
use muster::identity::Certificate;
use muster::plugin::{Batch, StateStore, StoreError, Write};
use serde::{Deserialize, Serialize};

const MAGIC: &[u8] = b"muster backup\n";
const FORMAT: u8 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Backup {
    /// The name of the node that it came from.
    pub(crate) node: String,
    /// That node's public key.
    key: [u8; 32],
    tables: BTreeMap<String, Vec<(Bytes, Bytes)>>,
}

impl Backup {
    pub(crate) async fn take(
        context: &Context,
        store: &dyn StateStore,
    ) -> Result<Self, StoreError> {
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        for (table, write) in store.dump().await?.writes() {
            if let Write::Put(key, value) = write {
                tables.entry(table.to_owned()).or_default().push((key.clone(), value.clone()));
            }
        }
        let certificate = context.credentials().certificate();
        Ok(Self { node: certificate.name().into(), key: certificate.public_key(), tables })
    }

    pub(crate) fn is_of(&self, node: &Certificate) -> bool {
        self.key == node.public_key()
    }

    pub(crate) fn rows(&self) -> usize {
        self.tables.values().map(Vec::len).sum()
    }

    /// The writes that turn an empty store into the one that was saved.
    pub(crate) fn batch(&self) -> Batch {
        let mut batch = Batch::new();
        for (table, rows) in &self.tables {
            for (key, value) in rows {
                batch.put(table, key.clone(), value.clone());
            }
        }
        batch
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let head = [MAGIC, &[FORMAT]].concat();
        let mut bytes = postcard::to_extend(self, head).expect("plain data always encodes");
        let checksum = blake3::hash(&bytes);
        bytes.extend(checksum.as_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> anyhow::Result<Self> {
        const DAMAGED: &str = "the backup is damaged or incomplete";
        let versioned = bytes.strip_prefix(MAGIC).context("it is not a Muster backup")?;
        let format = *versioned.first().context(DAMAGED)?;
        ensure!(format == FORMAT, "the backup has format {format}; this version reads {FORMAT}");
        let (summed, checksum) = bytes.split_last_chunk::<32>().context(DAMAGED)?;
        ensure!(blake3::hash(summed) == *checksum, DAMAGED);
        postcard::from_bytes(summed.get(MAGIC.len() + 1..).context(DAMAGED)?).context(DAMAGED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_pinned_and_any_damage_is_refused() {
        let tables = [("t".into(), vec![("k".into(), "v".into())])].into();
        let backup = Backup { node: "n1".into(), key: [7; 32], tables };
        let golden = [&b"muster backup\n\x01\x02n1"[..], &[7; 32], b"\x01\x01t\x01\x01k\x01v"];
        let (bytes, golden) = (backup.encode(), golden.concat());
        assert_eq!(bytes, [&golden[..], blake3::hash(&golden).as_bytes()].concat());
        assert_eq!(Backup::decode(&bytes).unwrap(), backup);
        for at in 0..bytes.len() {
            let mut altered = bytes.clone();
            altered[at] ^= 1;
            assert!(Backup::decode(&altered).is_err() && Backup::decode(&bytes[..at]).is_err());
        }
    }
}
