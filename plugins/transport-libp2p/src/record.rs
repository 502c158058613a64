//! What a stream carries: records of one byte of kind, three of length, and a body.

use std::io;
use std::net::SocketAddr;

use bytes::{Buf, Bytes, BytesMut};
use muster::NodeId;
use muster::identity::{Birth, Certificate};
use serde::{Deserialize, Serialize};

/// The largest body.
pub(crate) const RECORD_BYTES_MAX: usize = 64 << 10;
const HEADER_BYTES: usize = 4;
const FRAME: u8 = 0;
const CONTROL: u8 = 1;

#[derive(Debug, PartialEq)]
pub(crate) enum Record {
    /// One of the kernel's frames.
    Frame(Bytes),
    Control(Control),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Control {
    /// Each side's first record.
    Hello(Box<Hello>),
    /// The sender has admitted the receiver, and takes frames from now on.
    Welcome,
    /// The sender has sent so many bytes, and wants to know when they have been read.
    Ping(u64),
    Pong(u64),
    /// Where other nodes listen.
    Addresses(Vec<(NodeId, SocketAddr)>),
    /// The receiver's node runs twice.
    Cloned {
        kept: SocketAddr,
        refused: SocketAddr,
        you_are_refused: bool,
    },
    /// The sender will send no more frames, and soon close the connection.
    Goodbye,
    /// The receiver has been revoked.
    Revoked,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub certificate: Certificate,
    pub birth: Birth,
    /// If its IP address is unspecified, the connection's own stands in.
    pub listen: SocketAddr,
}

impl Record {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let control;
        let (kind, body) = match self {
            Self::Frame(frame) => (FRAME, &frame[..]),
            Self::Control(message) => {
                control = postcard::to_stdvec(message).expect("plain data serialises");
                (CONTROL, &control[..])
            }
        };
        out.extend((u32::from(kind) << 24 | body.len() as u32).to_be_bytes());
        out.extend_from_slice(body);
    }

    /// Takes the first record off `buffer`, if all of it is there.
    pub(crate) fn decode(buffer: &mut BytesMut) -> io::Result<Option<Self>> {
        let Some(&[kind, high, middle, low]) = buffer.first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if length > RECORD_BYTES_MAX {
            return Err(io::Error::other(format!("a record of {length} bytes is over the limit")));
        }
        let Some(body) = buffer.get(HEADER_BYTES..HEADER_BYTES + length) else { return Ok(None) };
        let record = match kind {
            // A copy, so that a small frame that is kept does not hold on to the whole buffer.
            FRAME => Self::Frame(Bytes::copy_from_slice(body)),
            CONTROL => Self::Control(postcard::from_bytes(body).map_err(io::Error::other)?),
            _ => return Err(io::Error::other(format!("a record is of unknown kind {kind}"))),
        };
        buffer.advance(HEADER_BYTES + length);
        Ok(Some(record))
    }
}

#[cfg(test)]
mod tests {
    use muster::runtime::Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_format_is_pinned_and_no_damage_to_it_panics() {
        let address = "10.0.0.2:7401".parse().unwrap();
        let cloned = Control::Cloned { kept: address, refused: address, you_are_refused: true };
        let golden: [(Record, &[u8]); 8] = [
            (Record::Frame("hi".into()), b"\0\0\0\x02hi"),
            (Record::Control(Control::Welcome), &[1, 0, 0, 1, 1]),
            (Record::Control(Control::Ping(300)), &[1, 0, 0, 3, 2, 0xac, 2]),
            (Record::Control(Control::Pong(5)), &[1, 0, 0, 2, 3, 5]),
            (
                Record::Control(Control::Addresses(vec![(NodeId(9), address)])),
                &[1, 0, 0, 10, 4, 1, 9, 0, 10, 0, 0, 2, 0xe9, 0x39],
            ),
            (
                Record::Control(cloned),
                &[1, 0, 0, 16, 5, 0, 10, 0, 0, 2, 0xe9, 0x39, 0, 10, 0, 0, 2, 0xe9, 0x39, 1],
            ),
            (Record::Control(Control::Goodbye), &[1, 0, 0, 1, 6]),
            (Record::Control(Control::Revoked), &[1, 0, 0, 1, 7]),
        ];
        let mut rng = Rng::seed_from_u64(1);
        for (record, bytes) in golden {
            let mut encoded = Vec::new();
            record.encode(&mut encoded);
            assert_eq!(encoded, bytes);
            assert_eq!(Record::decode(&mut bytes.into()).unwrap(), Some(record));
            assert_eq!(Record::decode(&mut bytes[..bytes.len() - 1].into()).unwrap(), None);
            for _ in 0..1000 {
                let mut damaged = BytesMut::from(bytes);
                damaged[rng.random_range(0..bytes.len())] = rng.random();
                _ = Record::decode(&mut damaged);
            }
        }
    }

    #[test]
    fn a_record_over_the_limit_is_refused_at_its_header() {
        let (largest, mut encoded) = (Record::Frame(vec![7; RECORD_BYTES_MAX].into()), Vec::new());
        largest.encode(&mut encoded);
        assert_eq!(Record::decode(&mut encoded[..].into()).unwrap(), Some(largest));
        for header in [[0, 1, 0, 1], [0, 0xff, 0xff, 0xff]] {
            assert!(Record::decode(&mut header[..].into()).is_err());
        }
    }
}
