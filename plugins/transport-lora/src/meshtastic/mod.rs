//! The driver for Meshtastic firmware, which carries frames on a private port of its first channel.

pub(crate) mod protobuf;
pub(crate) mod schema;
pub(crate) mod settings;
pub(crate) mod stream;
#[cfg(test)]
mod tests;

use protobuf::Fields;
use schema::{config, data, from_radio, packet, queue_status, routing, to_radio};
use stream::{Decoder, WAKE_UP, encode};

use crate::LoraConfig;
use crate::airtime::{Modulation, Waveform};
use crate::modem::{Driver, Event, Output, Signal};

/// The firmware takes 231, less in some versions.
pub(crate) const FRAME_BYTES_MAX: usize = 200;
pub(crate) const AIR_BYTES_MAX: usize = 255;
const SIGNATURE_BYTES: usize = 66;
/// Asks for the settings without the list of other nodes, which can take many seconds.
const SETTINGS_ONLY: u32 = 69_420;

pub(crate) fn waveform(modulation: Modulation) -> Waveform {
    modulation.with_preamble(16)
}

/// From version 2.8 on, the firmware signs a broadcast whenever the signature fits.
pub(crate) fn bytes_on_air(payload_bytes: usize) -> usize {
    let plain = payload_bytes + if payload_bytes < 128 { 23 } else { 24 };
    Some(plain + SIGNATURE_BYTES).filter(|signed| *signed <= AIR_BYTES_MAX).unwrap_or(plain)
}

pub(crate) struct Meshtastic {
    config: LoraConfig,
    decoder: Decoder,
    phase: Phase,
    packet_id: u32,
}

#[derive(PartialEq)]
enum Phase {
    Greeting,
    Verified,
    Ready,
}

impl Meshtastic {
    /// `packet_id` must be random, because the mesh drops a packet whose id it has seen.
    pub(crate) fn new(config: &LoraConfig, packet_id: u32) -> Self {
        let (config, decoder) = (config.clone(), Decoder::default());
        Self { config, decoder, phase: Phase::Greeting, packet_id }
    }

    fn handle_message(&mut self, message: &Fields) -> Option<Event> {
        let settings = message.message(from_radio::CONFIG).and_then(|it| it.message(config::LORA));
        if message.number(from_radio::REBOOTED) != 0 {
            self.phase = Phase::Greeting;
            Some(Event::Reset)
        } else if let Some(settings) = settings {
            let refusal = settings::verify(&settings, &self.config).err();
            if refusal.is_none() && self.phase == Phase::Greeting {
                self.phase = Phase::Verified;
            }
            refusal.map(Event::Refused)
        } else if message.number(from_radio::CONFIG_COMPLETE) == SETTINGS_ONLY {
            // Without the settings, which log text can garble, the greeting is repeated.
            (self.phase == Phase::Verified).then(|| {
                self.phase = Phase::Ready;
                Event::Ready
            })
        } else if let Some(status) = message.message(from_radio::QUEUE_STATUS) {
            explain(status.number(queue_status::RESULT))
        } else {
            read_packet(&message.message(from_radio::PACKET)?)
        }
    }
}

impl Driver for Meshtastic {
    fn greet(&mut self, out: &mut Output) {
        self.phase = Phase::Greeting;
        out.bytes.extend(WAKE_UP);
        encode(&mut out.bytes, |message| message.number(to_radio::WANT_CONFIG, SETTINGS_ONLY));
    }

    fn handle_bytes(&mut self, bytes: &[u8], out: &mut Output) {
        let mut decoder = std::mem::take(&mut self.decoder);
        decoder.decode(bytes, |message| {
            out.events.push(Event::Spoke);
            out.events.extend(self.handle_message(message));
        });
        self.decoder = decoder;
    }

    fn transmit(&mut self, frame: &[u8], out: &mut Output) {
        self.packet_id = self.packet_id.checked_add(1).unwrap_or(1);
        encode(&mut out.bytes, |message| {
            message.message(to_radio::PACKET, |it| {
                it.fixed(packet::TO, packet::BROADCAST)
                    .message(packet::DECODED, |it| {
                        it.number(data::PORT, data::PRIVATE_PORT).bytes(data::PAYLOAD, frame)
                    })
                    .fixed(packet::ID, self.packet_id)
                    .number(packet::HOP_LIMIT, self.config.hop_limit)
            })
        });
    }

    /// The heartbeat is empty, because a nonce in it can set off a broadcast.
    fn poll(&mut self, out: &mut Output) {
        encode(&mut out.bytes, |message| message.bytes(to_radio::HEARTBEAT, &[]));
    }

    fn take_leave(&mut self, out: &mut Output) {
        encode(&mut out.bytes, |message| message.number(to_radio::DISCONNECT, true));
    }
}

fn read_packet(packet: &Fields) -> Option<Event> {
    let decoded = packet.message(packet::DECODED)?;
    match decoded.number(data::PORT) {
        data::ROUTING_PORT => explain(decoded.message(data::PAYLOAD)?.number(routing::ERROR)),
        data::PRIVATE_PORT => {
            let signal = Signal {
                rssi_dbm: packet.number(packet::RSSI) as i32,
                snr_db: f32::from_bits(packet.number(packet::SNR)),
            };
            Some(Event::Received(decoded.bytes(data::PAYLOAD)?.to_vec().into(), signal))
        }
        _ => None,
    }
}

fn explain(code: u32) -> Option<Event> {
    Some(Event::Dropped(match code {
        0 => return None,
        4 | 33 => "it has no working radio chip".into(),
        6 => "it has no primary channel".into(),
        7 => "the frame is too large for its firmware".into(),
        9 => "it has reached its own duty limit, to which its other traffic counts too".into(),
        32 => "its queue is full".into(),
        34 => "it may not transmit, or its region is unset".into(),
        _ => format!("it reported error {code}"),
    }))
}
