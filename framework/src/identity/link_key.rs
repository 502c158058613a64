//! The key that seals frames on links that do not authenticate peers, and how it is replaced.
//!
//! All nodes start with the founding key. Each revocation begins an epoch with a new one, which the
//! issuer wraps for each remaining node (AES-SIV, RFC 5297) under a key that only those two have.

use aes_siv::KeyInit;
use aes_siv::siv::Aes128Siv;
use serde::{Deserialize, Serialize};

use super::NodeId;

/// What an epoch's key is derived from. It is short because grants cross the radio.
pub(super) type Seed = [u8; 16];

/// A node's means to every epoch's key.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LinkSecrets {
    pub(crate) founding: [u8; 32],
    pub(super) wrapping: [u8; 32],
}

/// One epoch's key, for one node. It tells anyone else nothing, so it may travel in the open.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) node: NodeId,
    /// How many nodes had been revoked when the key was made.
    pub(crate) epoch: u16,
    pub(crate) wrapped: [u8; 32],
}

impl LinkSecrets {
    pub(super) fn wrap(&self, node: NodeId, epoch: u16, seed: &Seed) -> Grant {
        let wrapped = self.cipher().encrypt([epoch.to_be_bytes()], seed);
        let wrapped = wrapped.ok().and_then(|wrapped| wrapped.try_into().ok());
        Grant { node, epoch, wrapped: wrapped.expect("a tag and a seed make 32 bytes") }
    }

    /// The key in a grant, if the issuer made that grant for this node.
    pub(crate) fn open(&self, grant: &Grant) -> Option<[u8; 32]> {
        let seed = self.cipher().decrypt([grant.epoch.to_be_bytes()], &grant.wrapped).ok()?;
        Some(blake3::derive_key("muster epoch key v1", &seed))
    }

    fn cipher(&self) -> Aes128Siv {
        Aes128Siv::new((&self.wrapping).into())
    }
}
