//! Meshtastic's framing: `94 C3`, a length, a protobuf. There is no escaping and no checksum.

use super::protobuf::{Fields, Writer};
use super::schema::{from_radio, to_radio};

const START: [u8; 2] = [0x94, 0xc3];
const HEADER_BYTES: usize = 4;
const MESSAGE_BYTES_MAX: usize = 512;
/// The fields that hold a message, in either direction. A frame that was cut short takes in the
/// start of the next one, and only a look inside these shows that.
const NESTED: [u32; 3] = [to_radio::PACKET, from_radio::PACKET, from_radio::CONFIG];
/// Wakes a sleeping node, and ends any header that it was reading.
pub(crate) const WAKE_UP: [u8; 32] = [0xc3; 32];

pub(crate) fn encode(out: &mut Vec<u8>, build: impl FnOnce(Writer) -> Writer) {
    let Writer(message) = build(Writer::default());
    out.extend(START);
    out.extend((message.len() as u16).to_be_bytes());
    out.extend(message);
}

/// Finds messages among log text, which can land inside a frame too.
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    /// Less than one frame.
    pending: Vec<u8>,
}

impl Decoder {
    /// Hands over the messages that `bytes` complete. No bytes at all give a partial frame up.
    pub(crate) fn decode(&mut self, bytes: &[u8], mut handle: impl FnMut(&Fields)) {
        let more_may_come = !bytes.is_empty();
        self.pending.extend(bytes);
        let mut rest = &self.pending[..];
        while !rest.is_empty() {
            match read(rest) {
                Attempt::Message(fields, length) => {
                    handle(&fields);
                    rest = &rest[length..];
                }
                Attempt::Partial if more_may_come => break,
                // A false start may hide a true one, so only one byte is skipped.
                Attempt::Partial | Attempt::Noise => rest = &rest[1..],
            }
        }
        self.pending.drain(..self.pending.len() - rest.len());
    }
}

enum Attempt<'a> {
    Message(Fields<'a>, usize),
    Partial,
    Noise,
}

fn read(bytes: &[u8]) -> Attempt<'_> {
    if bytes.iter().zip(START).any(|(found, expected)| *found != expected) {
        return Attempt::Noise;
    }
    let [_, _, high, low, body @ ..] = bytes else { return Attempt::Partial };
    let length = usize::from(u16::from_be_bytes([*high, *low]));
    match body.get(..length).map(Fields::parse) {
        _ if length > MESSAGE_BYTES_MAX => Attempt::Noise,
        Some(Some(fields)) if is_sound(&fields) => Attempt::Message(fields, HEADER_BYTES + length),
        Some(_) => Attempt::Noise,
        None => Attempt::Partial,
    }
}

fn is_sound(fields: &Fields) -> bool {
    NESTED.iter().filter_map(|field| fields.bytes(*field)).all(|it| Fields::parse(it).is_some())
}
