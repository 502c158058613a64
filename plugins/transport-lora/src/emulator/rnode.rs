//! RNode firmware 1.86 on an ESP32 with an SX1262.

use std::collections::BTreeMap;

use muster_testkit::radio::Reception;
use rand::RngExt;

use super::board::{self, Board, QUEUE_MAX};
use crate::ModemKind;
use crate::airtime::Modulation;
use crate::rnode::kiss::*;
use crate::rnode::{FRAME_BYTES_MAX, HEADER_BYTES, waveform};

const POWER_DBM_MAX: u8 = 22;

#[derive(Default)]
pub(super) struct Firmware {
    decoder: Decoder,
    /// By command. A setting takes effect when the radio is next switched on.
    settings: BTreeMap<u8, u32>,
}

impl board::Firmware for Firmware {
    fn boot(&mut self, board: &mut Board) {
        *self = Self::default();
        board.to_host.extend(b"emulated RNode: booting\r\n");
        encode(RESET, &[BOOTED], &mut board.to_host);
    }

    fn handle_host(&mut self, bytes: &[u8], board: &mut Board) {
        for (command, body) in self.decoder.decode(bytes) {
            if let Some(reply) = self.handle_command(command, &body, board) {
                encode(command, &reply, &mut board.to_host);
            }
        }
    }

    fn handle_air(&mut self, reception: &Reception, board: &mut Board) {
        let rssi = (reception.rssi_dbm + f64::from(RSSI_OFFSET)) as u8;
        let snr = (board.snr_db(reception) * 4.0) as i8;
        encode(RSSI, &[rssi], &mut board.to_host);
        encode(SNR, &[snr as u8], &mut board.to_host);
        encode(DATA, reception.bytes.get(HEADER_BYTES..).unwrap_or_default(), &mut board.to_host);
    }

    fn handle_sent(&mut self, board: &mut Board) {
        encode(STATISTICS, &[0, 0, 0, 0, 0, 0, 0, 0, 40, 40, 0xff], &mut board.to_host);
    }
}

impl Firmware {
    fn handle_command(&mut self, command: u8, body: &[u8], board: &mut Board) -> Option<Vec<u8>> {
        let mut set = |value: Option<u32>| {
            self.settings.extend(value.map(|value| (command, value)));
            self.settings.get(&command).copied().unwrap_or(0).to_be_bytes()
        };
        Some(match (command, body) {
            (DATA, [_, ..]) if body.len() <= FRAME_BYTES_MAX && board.queue.len() < QUEUE_MAX => {
                let header = board.rng.random::<u8>() & 0xf0;
                board.queue.push_back([&[header], body].concat().into());
                return None;
            }
            (FREQUENCY | BANDWIDTH, &[a, b, c, d]) => {
                set(Some(u32::from_be_bytes([a, b, c, d])).filter(|value| *value != 0)).to_vec()
            }
            (POWER..=CODING_RATE, &[value]) => {
                let applied = match command {
                    POWER => value.min(POWER_DBM_MAX),
                    SPREADING_FACTOR => value.clamp(5, 12),
                    _ => value.clamp(5, 8),
                };
                set((value != QUERY).then_some(applied.into()))[3..].to_vec()
            }
            (RADIO_STATE, [state]) => {
                match state {
                    0 => board.switch_off(),
                    1 => self.switch_on(board).unwrap_or_default(),
                    _ => {}
                }
                vec![board.is_on().into()]
            }
            (DETECT, [DETECT_REQUEST]) => vec![DETECT_REPLY],
            (HOURLY_LIMIT, [_, _]) => body.to_vec(),
            (PLATFORM, [_]) => vec![0x80],
            (VERSION, [_]) => vec![1, 86],
            _ => return None,
        })
    }

    /// The radio stays off while a setting is missing.
    fn switch_on(&self, board: &mut Board) -> Option<()> {
        let setting = |command| self.settings.get(&command).copied();
        let waveform = waveform(Modulation {
            spreading_factor: setting(SPREADING_FACTOR)? as u8,
            bandwidth_hz: setting(BANDWIDTH)?.clamp(7800, 500_000),
            coding_rate: setting(CODING_RATE).unwrap_or(5) as u8,
        });
        board.switch_on(ModemKind::Rnode, setting(FREQUENCY)?, setting(POWER)? as u8, waveform);
        Some(())
    }
}
