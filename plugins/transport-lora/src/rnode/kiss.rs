//! KISS framing as an RNode does it: `C0`, a command, an escaped body, `C0`.

const END: u8 = 0xc0;
const ESCAPE: u8 = 0xdb;
const ESCAPED_END: u8 = 0xdc;
const ESCAPED_ESCAPE: u8 = 0xdd;
/// A command and the firmware's largest packet.
const FRAME_BYTES_MAX: usize = 1 + 508;

pub(crate) const DATA: u8 = 0x00;
pub(crate) const FREQUENCY: u8 = 0x01;
pub(crate) const BANDWIDTH: u8 = 0x02;
pub(crate) const POWER: u8 = 0x03;
pub(crate) const SPREADING_FACTOR: u8 = 0x04;
pub(crate) const CODING_RATE: u8 = 0x05;
pub(crate) const RADIO_STATE: u8 = 0x06;
pub(crate) const DETECT: u8 = 0x08;
pub(crate) const IMPLICIT_LENGTH: u8 = 0x09;
pub(crate) const LEAVE: u8 = 0x0a;
pub(crate) const BURST_LIMIT: u8 = 0x0b;
pub(crate) const HOURLY_LIMIT: u8 = 0x0c;
pub(crate) const PROMISCUOUS: u8 = 0x0e;
pub(crate) const RSSI: u8 = 0x23;
pub(crate) const SNR: u8 = 0x24;
pub(crate) const STATISTICS: u8 = 0x25;
pub(crate) const PLATFORM: u8 = 0x48;
pub(crate) const VERSION: u8 = 0x50;
pub(crate) const RESET: u8 = 0x55;
pub(crate) const ERROR: u8 = 0x90;

pub(crate) const DETECT_REQUEST: u8 = 0x73;
pub(crate) const DETECT_REPLY: u8 = 0x46;
pub(crate) const BOOTED: u8 = 0xf8;
/// The body that asks for a one-byte setting.
pub(crate) const QUERY: u8 = 0xff;
pub(crate) const RSSI_OFFSET: i32 = 157;

pub(crate) fn encode(command: u8, body: &[u8], out: &mut Vec<u8>) {
    out.extend([END, command]);
    for &byte in body {
        match byte {
            END => out.extend([ESCAPE, ESCAPED_END]),
            ESCAPE => out.extend([ESCAPE, ESCAPED_ESCAPE]),
            _ => out.push(byte),
        }
    }
    out.push(END);
}

/// Finds frames in a stream. Log text between two frames comes out as an unknown command.
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    /// `None` until the next frame begins.
    frame: Option<Vec<u8>>,
    escaped: bool,
}

impl Decoder {
    /// The commands and bodies that `bytes` complete. No bytes at all drop a partial frame.
    pub(crate) fn decode(&mut self, bytes: &[u8]) -> Vec<(u8, Vec<u8>)> {
        if bytes.is_empty() {
            *self = Self::default();
        }
        bytes.iter().filter_map(|byte| self.push(*byte)).collect()
    }

    fn push(&mut self, byte: u8) -> Option<(u8, Vec<u8>)> {
        let escaped = std::mem::take(&mut self.escaped);
        if byte == END {
            let frame = self.frame.replace(Vec::new()).filter(|_| !escaped)?;
            return frame.split_first().map(|(command, body)| (*command, body.to_vec()));
        }
        let frame = self.frame.as_mut()?;
        match (escaped, byte) {
            _ if frame.len() == FRAME_BYTES_MAX => self.frame = None,
            (false, ESCAPE) => self.escaped = true,
            (false, _) => frame.push(byte),
            (true, ESCAPED_END) => frame.push(END),
            (true, ESCAPED_ESCAPE) => frame.push(ESCAPE),
            (true, _) => self.frame = None,
        }
        None
    }
}
