//! The driver for RNode firmware.

pub(crate) mod kiss;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use kiss::*;

use crate::LoraConfig;
use crate::airtime::{Modulation, Waveform};
use crate::modem::{Driver, Event, Output, Signal};

/// The firmware splits a longer packet, and can join the halves of two different ones.
pub(crate) const FRAME_BYTES_MAX: usize = 254;
pub(crate) const HEADER_BYTES: usize = 1;
const VERSION_MIN: [u8; 2] = [1, 52];
const FREQUENCY_TOLERANCE_HZ: u32 = 100;

/// The firmware picks the preamble, and sets the low-data-rate flag later than most.
pub(crate) fn waveform(modulation: Modulation) -> Waveform {
    let fast = modulation.with_preamble(0).bits_per_second() > 30_000;
    let target = Duration::from_millis(if fast { 6 } else { 24 });
    let preamble_symbols = (target.div_duration_f64(modulation.symbol()).ceil() as u32).max(18);
    Waveform { modulation, preamble_symbols, low_data_rate: modulation.symbol().as_millis() > 16 }
}

pub(crate) struct Rnode {
    settings: [Setting; 5],
    /// In hundredths of a percent. The firmware's own count is only a backstop.
    hourly_limit: u16,
    decoder: Decoder,
    phase: Phase,
    signal: Signal,
}

struct Setting {
    key: &'static str,
    command: u8,
    value: u32,
}

#[derive(PartialEq)]
enum Phase {
    Detecting,
    Detected,
    /// The last value that the modem gave for each command.
    Verifying(BTreeMap<u8, u32>),
    Ready,
}

impl Rnode {
    pub(crate) fn new(config: &LoraConfig) -> Self {
        let settings = [
            ("frequency_hz", FREQUENCY, config.frequency_hz),
            ("bandwidth_hz", BANDWIDTH, config.bandwidth_hz),
            ("power_dbm", POWER, config.power_dbm.into()),
            ("spreading_factor", SPREADING_FACTOR, config.spreading_factor.into()),
            ("coding_rate", CODING_RATE, config.coding_rate.into()),
        ];
        Self {
            settings: settings.map(|(key, command, value)| Setting { key, command, value }),
            hourly_limit: (config.duty_cycle() * 1e4).round() as u16,
            decoder: Decoder::default(),
            phase: Phase::Detecting,
            signal: Signal::default(),
        }
    }

    fn handle_frame(&mut self, command: u8, body: &[u8], out: &mut Output) -> Option<Event> {
        match (&mut self.phase, command, body) {
            (_, RESET, [BOOTED]) | (Phase::Ready, RADIO_STATE, [0]) => {
                self.phase = Phase::Detecting;
                return Some(Event::Reset);
            }
            (_, ERROR, [code]) => return Some(explain(*code)),
            (Phase::Detecting, DETECT, [DETECT_REPLY]) => self.phase = Phase::Detected,
            (Phase::Detected, VERSION, &[major, minor]) if [major, minor] < VERSION_MIN => {
                let cause = format!("its firmware is {major}.{minor}; update it to 1.52 or later");
                return Some(Event::Refused(cause));
            }
            (Phase::Detected, VERSION, [_, _]) => self.configure(&mut out.bytes),
            (Phase::Verifying(reported), FREQUENCY..=RADIO_STATE, [_] | [_, _, _, _]) => {
                let value = body.iter().fold(0, |value, byte| value << 8 | u32::from(*byte));
                reported.insert(command, value);
            }
            (Phase::Verifying(reported), PLATFORM, [_]) => {
                let verdict = verify(&self.settings, reported);
                self.phase = if verdict.is_ok() { Phase::Ready } else { Phase::Detecting };
                return Some(verdict.map_or_else(Event::Refused, |()| Event::Ready));
            }
            (Phase::Ready, RSSI, [rssi]) => self.signal.rssi_dbm = i32::from(*rssi) - RSSI_OFFSET,
            (Phase::Ready, SNR, [snr]) => self.signal.snr_db = f32::from(*snr as i8) / 4.0,
            (Phase::Ready, DATA, [_, ..]) => {
                return Some(Event::Received(body.to_vec().into(), self.signal));
            }
            (Phase::Ready, RADIO_STATE | STATISTICS, _) => return Some(Event::Spoke),
            _ => {}
        }
        None
    }

    /// A running radio may echo a setting without applying it, so it is switched off first and
    /// asked again afterwards. The answer to the last question marks the end of the answers.
    fn configure(&mut self, out: &mut Vec<u8>) {
        let is_wide = |setting: &Setting| matches!(setting.command, FREQUENCY | BANDWIDTH);
        encode(RADIO_STATE, &[0], out);
        for setting in &self.settings {
            let bytes = setting.value.to_be_bytes();
            encode(setting.command, if is_wide(setting) { &bytes } else { &bytes[3..] }, out);
        }
        encode(HOURLY_LIMIT, &self.hourly_limit.to_be_bytes(), out);
        // The last program's modes last until a reboot, and would hold frames back or garble them.
        encode(BURST_LIMIT, &[0, 0], out);
        encode(IMPLICIT_LENGTH, &[0], out);
        encode(PROMISCUOUS, &[0], out);
        encode(RADIO_STATE, &[1], out);
        for setting in &self.settings {
            encode(setting.command, if is_wide(setting) { &[0; 4] } else { &[QUERY] }, out);
        }
        encode(RADIO_STATE, &[QUERY], out);
        encode(PLATFORM, &[0], out);
        self.phase = Phase::Verifying(BTreeMap::new());
    }
}

impl Driver for Rnode {
    fn greet(&mut self, out: &mut Output) {
        self.phase = Phase::Detecting;
        encode(DETECT, &[DETECT_REQUEST], &mut out.bytes);
        encode(VERSION, &[0], &mut out.bytes);
    }

    fn handle_bytes(&mut self, bytes: &[u8], out: &mut Output) {
        for (command, body) in self.decoder.decode(bytes) {
            let event = self.handle_frame(command, &body, out);
            out.events.extend(event);
        }
    }

    fn transmit(&mut self, frame: &[u8], out: &mut Output) {
        encode(DATA, frame, &mut out.bytes);
    }

    fn poll(&mut self, out: &mut Output) {
        encode(RADIO_STATE, &[QUERY], &mut out.bytes);
    }

    fn take_leave(&mut self, out: &mut Output) {
        encode(RADIO_STATE, &[0], &mut out.bytes);
        encode(LEAVE, &[0xff], &mut out.bytes);
    }
}

fn verify(settings: &[Setting], reported: &BTreeMap<u8, u32>) -> Result<(), String> {
    for &Setting { key, command, value } in settings {
        let tolerance = if command == FREQUENCY { FREQUENCY_TOLERANCE_HZ } else { 0 };
        match reported.get(&command) {
            Some(applied) if applied.abs_diff(value) <= tolerance => {}
            Some(applied) => return Err(format!("it applied {key} = {applied}, not {value}")),
            None => return Err(format!("it did not say which {key} it applied")),
        }
    }
    if reported.get(&RADIO_STATE) != Some(&1) {
        return Err("it keeps its radio off, as it does after a failed provisioning or \
                    firmware-hash check; run `rnodeconf --autoinstall` again"
            .into());
    }
    Ok(())
}

fn explain(code: u8) -> Event {
    match code {
        1 => Event::Refused("its radio chip did not start; switch it off and on".into()),
        2 => Event::Dropped("the transmission failed".into()),
        4 | 5 => Event::Dropped("its queue or memory is full".into()),
        6 => Event::Dropped("its radio chip timed out".into()),
        _ => Event::Dropped(format!("it reported error {code}")),
    }
}
