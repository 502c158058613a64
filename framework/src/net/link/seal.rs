//! The envelope around a frame's packets.
//!
//! Every frame starts with `vvv A eeee`: the format's version, whether the frame is bound to one
//! receiver, and the epoch of the key. On a link that authenticates, the packets follow. On any
//! other come the sender and its counter as varints, AES-SIV's tag, and the encrypted packets.
//!
//! A frame that starts with `010 0 0000` has no envelope. It holds one grant of a key, in the open.

use aes_siv::KeyInit;
use aes_siv::siv::{Aes128Siv, IV_SIZE};
use bytes::{Buf, Bytes};

use crate::NodeId;
use crate::net::wire::{put, take};

/// The first byte of a frame that is for anyone, under the first key or none.
pub(in crate::net) const PLAIN: u8 = 1 << 5;
/// The first byte of a frame that holds a grant.
pub(super) const OPEN: u8 = 2 << 5;
/// A frame gives its key's epoch modulo this.
pub(super) const EPOCHS: u16 = 16;
const VERSION_MASK: u8 = 0b111 << 5;
const ADDRESSED: u8 = 1 << 4;

/// Seals and opens frames under one epoch's key.
pub(in crate::net) struct Seal {
    cipher: Aes128Siv,
    epoch: u8,
}

/// What a frame says on the outside, which anyone could have written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Envelope {
    pub sender: NodeId,
    pub epoch: u16,
}

/// An authentic frame, which may yet be a replay.
pub(super) struct Opened {
    pub sender: NodeId,
    pub counter: u64,
    /// Tells a repeat of a frame from another frame with the same counter.
    pub fingerprint: u32,
    pub body: Bytes,
}

/// Why a frame was not opened.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Rejection {
    /// It is in another version of the format, or in none.
    Format,
    /// It was not sealed with this key for this node, or was altered since.
    Key(Envelope),
    /// It comes from a node that has been revoked.
    Revoked(NodeId),
}

impl Seal {
    pub(in crate::net) fn new(key: &[u8; 32], epoch: u16) -> Self {
        Self { cipher: Aes128Siv::new(key.into()), epoch: (epoch % EPOCHS) as u8 }
    }

    /// The bytes that sealing adds.
    pub(super) fn overhead(sender: NodeId, counter: u64) -> usize {
        header(sender, counter, None).len() + IV_SIZE
    }

    /// A frame bound to `receiver` opens nowhere else, at no cost in bytes.
    pub(in crate::net) fn close(
        &mut self,
        sender: NodeId,
        counter: u64,
        receiver: Option<NodeId>,
        body: &[u8],
    ) -> Vec<u8> {
        let mut frame = header(sender, counter, receiver);
        frame[0] |= self.epoch;
        let sealed = self.cipher.encrypt([&frame, &binding(receiver)], body);
        frame.extend(sealed.expect("two headers are within SIV's limit"));
        frame
    }

    pub(super) fn open(&mut self, me: NodeId, frame: &Bytes) -> Result<Opened, Rejection> {
        let mut rest = frame.clone();
        let first = rest.try_get_u8().map_err(|_| Rejection::Format)?;
        if first & VERSION_MASK != PLAIN {
            return Err(Rejection::Format);
        }
        let (sender, counter) = take(&mut rest).map_err(|_| Rejection::Format)?;
        let header = &frame[..frame.len() - rest.len()];
        let receiver = binding((first & ADDRESSED != 0).then_some(me));
        let locked = |_| Rejection::Key(Envelope { sender, epoch: u16::from(first) % EPOCHS });
        let body = self.cipher.decrypt([header, &receiver], &rest).map_err(locked)?;
        Ok(Opened { sender, counter, fingerprint: rest.get_u32(), body: body.into() })
    }
}

fn header(sender: NodeId, counter: u64, receiver: Option<NodeId>) -> Vec<u8> {
    let mut header = vec![PLAIN | receiver.map_or(0, |_| ADDRESSED)];
    put(&(sender, counter), &mut header);
    header
}

fn binding(receiver: Option<NodeId>) -> Vec<u8> {
    receiver.map_or_else(Vec::new, |node| node.0.to_be_bytes().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: [u8; 32] = [7; 32];

    #[test]
    fn the_format_is_pinned() {
        let frame = Seal::new(&KEY, 0).close(NodeId(3), 300, None, b"hi");
        assert_eq!(
            data_encoding::HEXLOWER.encode(&frame),
            "2003ac02d1fbca4fbbe2e6d2774d80d358f11cf54f7e"
        );
        assert_eq!(frame.len(), 2 + Seal::overhead(NodeId(3), 300));
    }

    #[test]
    fn a_frame_opens_only_unaltered_with_its_key_at_its_receiver() {
        let mut seal = Seal::new(&KEY, 17);
        let frame = Bytes::from(seal.close(NodeId(3), 300, Some(NodeId(4)), b"hi"));
        assert_eq!(frame[0], 0x31);
        let opened = seal.open(NodeId(4), &frame).unwrap();
        assert_eq!((opened.sender, opened.counter, &opened.body[..]), (NodeId(3), 300, &b"hi"[..]));
        assert!(seal.open(NodeId(5), &frame).is_err());
        assert!(Seal::new(&[8; 32], 17).open(NodeId(4), &frame).is_err());
        for bit in 0..frame.len() * 8 {
            let mut altered = frame.to_vec();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(seal.open(NodeId(4), &altered.into()).is_err(), "bit {bit}");
            assert!(seal.open(NodeId(4), &frame.slice(..bit / 8)).is_err());
        }
    }
}
