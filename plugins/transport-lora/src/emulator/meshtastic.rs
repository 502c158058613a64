//! Meshtastic firmware 2.8 as a client that does not relay. Its frames have the size of real
//! ones, signature included, but are not encrypted.

use std::collections::VecDeque;

use muster_testkit::radio::Reception;

use super::board::{self, Board, QUEUE_MAX};
use crate::meshtastic::protobuf::{Fields, Writer};
use crate::meshtastic::schema::{config, data, from_radio, lora, packet, queue_status, to_radio};
use crate::meshtastic::settings::region_code;
use crate::meshtastic::stream::{Decoder, encode};
use crate::meshtastic::{AIR_BYTES_MAX, bytes_on_air, waveform};
use crate::{LoraConfig, ModemKind};

// Fields that a full client needs and the driver does not.
const MY_INFO: u32 = 3;
const NODE_INFO: u32 = 4;
const CHANNEL: u32 = 10;
const METADATA: u32 = 13;
const PACKET_FROM: u32 = 1;
const QUEUE_FREE: u32 = 2;
const QUEUE_LENGTH: u32 = 3;
const QUEUE_PACKET_ID: u32 = 4;

const TOO_LARGE: u32 = 7;
const QUEUE_FULL: u32 = 32;
const IDS_REMEMBERED: usize = 20;

pub(super) struct Firmware {
    config: LoraConfig,
    number: u32,
    decoder: Decoder,
    /// No packets flow before a handshake.
    greeted: bool,
    recent_ids: VecDeque<u32>,
}

impl board::Firmware for Firmware {
    fn boot(&mut self, board: &mut Board) {
        let LoraConfig { frequency_hz, power_dbm, .. } = self.config;
        let waveform = waveform(self.config.modulation());
        board.switch_on(ModemKind::Meshtastic, frequency_hz, power_dbm, waveform);
        (self.decoder, self.greeted) = (Decoder::default(), false);
        board.to_host.extend(b"INFO  | emulated Meshtastic node: booting\r\n");
        encode(&mut board.to_host, |message| message.number(from_radio::REBOOTED, true));
    }

    fn handle_host(&mut self, bytes: &[u8], board: &mut Board) {
        let mut decoder = std::mem::take(&mut self.decoder);
        decoder.decode(bytes, |message| self.handle_message(message, board));
        self.decoder = decoder;
    }

    fn handle_air(&mut self, reception: &Reception, board: &mut Board) {
        let ([from, to, id, port], payload) = match postcard::from_bytes(&reception.bytes) {
            Ok(OnAir { header, payload }) => (header.map(u32::from_le_bytes), payload),
            Err(_) => return,
        };
        if !self.greeted || ![packet::BROADCAST, self.number].contains(&to) {
            return;
        }
        let snr = board.snr_db(reception) as f32;
        board.to_host.extend(b"DEBUG | received a packet\r\n");
        encode(&mut board.to_host, |message| {
            message.message(from_radio::PACKET, |it| {
                it.fixed(PACKET_FROM, from)
                    .fixed(packet::TO, to)
                    .message(packet::DECODED, |it| {
                        it.number(data::PORT, port).bytes(data::PAYLOAD, payload)
                    })
                    .fixed(packet::ID, id)
                    .fixed(packet::SNR, snr.to_bits())
                    .number(packet::RSSI, reception.rssi_dbm as i64 as u64)
            })
        });
    }
}

#[derive(serde::Serialize, serde::Deserialize)]
struct OnAir<'a> {
    /// Sender, receiver, id and port.
    header: [[u8; 4]; 4],
    payload: &'a [u8],
}

impl Firmware {
    pub(super) fn new(config: &LoraConfig, station: usize) -> Self {
        let (decoder, greeted, recent_ids) = Default::default();
        let number = 0x4d00_0000 + station as u32;
        Self { config: config.clone(), number, decoder, greeted, recent_ids }
    }

    fn handle_message(&mut self, message: &Fields, board: &mut Board) {
        if let nonce @ 1.. = message.number(to_radio::WANT_CONFIG) {
            self.greeted = true;
            self.describe(&mut board.to_host);
            encode(&mut board.to_host, |it| it.number(from_radio::CONFIG_COMPLETE, nonce));
        } else if message.number(to_radio::DISCONNECT) != 0 {
            self.greeted = false;
        } else if self.greeted && message.bytes(to_radio::HEARTBEAT).is_some() {
            report_queue(0, 0, board);
        } else if let Some(packet) = message.message(to_radio::PACKET).filter(|_| self.greeted) {
            self.queue(&packet, board);
        }
    }

    fn queue(&mut self, packet: &Fields, board: &mut Board) {
        let id = packet.number(packet::ID);
        let Some(decoded) = packet.message(packet::DECODED) else { return };
        if self.recent_ids.contains(&id) {
            return;
        }
        self.recent_ids.push_front(id);
        self.recent_ids.truncate(IDS_REMEMBERED);
        let payload = decoded.bytes(data::PAYLOAD).unwrap_or_default();
        let result = match bytes_on_air(payload.len()) {
            length if length > AIR_BYTES_MAX => TOO_LARGE,
            _ if board.queue.len() == QUEUE_MAX => QUEUE_FULL,
            length => {
                let header =
                    [self.number, packet.number(packet::TO), id, decoded.number(data::PORT)];
                let frame = OnAir { header: header.map(u32::to_le_bytes), payload };
                let mut frame = postcard::to_stdvec(&frame).expect("plain data serialises");
                frame.resize(length, 0);
                board.queue.push_back(frame.into());
                0
            }
        };
        report_queue(result, id, board);
    }

    fn describe(&self, out: &mut Vec<u8>) {
        let user = |it: Writer| {
            let id = format!("!{:08x}", self.number);
            it.bytes(1, id.as_bytes()).bytes(2, b"Emulated node").bytes(3, b"EMU")
        };
        let settings = |it: Writer| {
            it.number(lora::BANDWIDTH, self.config.bandwidth_hz / 1000)
                .number(lora::SPREADING_FACTOR, self.config.spreading_factor)
                .number(lora::CODING_RATE, self.config.coding_rate)
                .number(lora::REGION, region_code(self.config.region).map_or(1, |(code, _)| code))
                .number(lora::TX_ENABLED, true)
        };
        encode(out, |it| it.message(MY_INFO, |it| it.number(1, self.number)));
        encode(out, |it| it.message(NODE_INFO, |it| it.number(1, self.number).message(2, user)));
        encode(out, |it| it.message(METADATA, |it| it.bytes(1, b"2.8.0.emulated")));
        out.extend(b"DEBUG | sending the settings\r\n");
        // The primary channel, with the default key.
        encode(out, |it| {
            it.message(CHANNEL, |it| it.message(2, |it| it.bytes(2, &[1])).number(3, 1u8))
        });
        encode(out, |it| it.message(from_radio::CONFIG, |it| it.message(config::LORA, settings)));
    }
}

fn report_queue(result: u32, id: u32, board: &mut Board) {
    let free = QUEUE_MAX - board.queue.len();
    encode(&mut board.to_host, |message| {
        message.message(from_radio::QUEUE_STATUS, |it| {
            it.number(queue_status::RESULT, result)
                .number(QUEUE_FREE, free as u64)
                .number(QUEUE_LENGTH, QUEUE_MAX as u64)
                .number(QUEUE_PACKET_ID, id)
        })
    });
}
