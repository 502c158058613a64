//! What both firmwares run on: a serial line, a transmit queue and listening before talking.

use std::collections::VecDeque;
use std::future::pending;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use bytes::Bytes;
use muster::runtime::Rng;
use muster_testkit::radio::{Antenna, Reception, Tuning};
use rand::RngExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use crate::ModemKind;
use crate::airtime::{Modulation, Waveform};

pub(super) const QUEUE_MAX: usize = 16;
/// Slots of quiet before the random wait begins or resumes.
const GUARD_SLOTS: u32 = 2;
const WINDOW_SLOTS: u32 = 15;
const NOISE_FIGURE_DB: f64 = 6.0;

pub(super) trait Firmware: Send {
    /// Forgets all that a loss of power would, and says what a boot says.
    fn boot(&mut self, board: &mut Board);

    fn handle_host(&mut self, bytes: &[u8], board: &mut Board);

    fn handle_air(&mut self, reception: &Reception, board: &mut Board);

    fn handle_sent(&mut self, _board: &mut Board) {}
}

pub(super) enum Command {
    Connect(DuplexStream),
    PowerOff,
    Reset,
    Wedge,
    Transmit(Bytes),
}

pub(super) struct Board {
    pub(super) to_host: Vec<u8>,
    pub(super) queue: VecDeque<Bytes>,
    pub(super) rng: Rng,
    antenna: Antenna,
    waveform: Option<Waveform>,
    access: Access,
}

#[derive(Clone, Copy)]
enum Access {
    Idle,
    /// At this time the board listens, with so many slots of guard and of random wait left.
    Waiting(Instant, u32, u32),
    Sending(Instant),
}

impl Board {
    pub(super) fn new(antenna: Antenna, rng: Rng) -> Self {
        let (to_host, queue) = Default::default();
        Self { to_host, queue, rng, antenna, waveform: None, access: Access::Idle }
    }

    pub(super) async fn run(
        mut self,
        mut firmware: Box<dyn Firmware>,
        mut commands: mpsc::Receiver<Command>,
    ) {
        let (mut host, mut _wedged, mut powered, mut buffer) = (None, None, false, [0; 1024]);
        loop {
            tokio::select! {
                biased;
                command = commands.recv() => match command {
                    Some(Command::Connect(stream)) => {
                        host = Some(stream);
                        if !std::mem::replace(&mut powered, true) {
                            firmware.boot(&mut self);
                        }
                    }
                    Some(Command::PowerOff) => {
                        (host, powered) = (None, false);
                        self.power_off();
                    }
                    Some(Command::Reset) => {
                        self.power_off();
                        firmware.boot(&mut self);
                    }
                    Some(Command::Wedge) => _wedged = host.take(),
                    Some(Command::Transmit(frame)) => self.queue.push_back(frame),
                    None => return self.power_off(),
                },
                () = due(self.access) => self.handle_timeout(&mut *firmware),
                reception = self.antenna.receive() => match reception {
                    Some(reception) => firmware.handle_air(&reception, &mut self),
                    None => return,
                },
                length = read(&mut host, &mut buffer) => match length {
                    0 => host = None,
                    _ => firmware.handle_host(&buffer[..length], &mut self),
                },
            }
            if matches!(self.access, Access::Idle) && !self.queue.is_empty() && self.is_on() {
                let slots = self.rng.random_range(0..WINDOW_SLOTS);
                self.access = Access::Waiting(Instant::now(), GUARD_SLOTS, slots);
            }
            let bytes = std::mem::take(&mut self.to_host);
            if let Some(host) = host.as_mut().filter(|_| !bytes.is_empty()) {
                // A serial line does not wait for a host that is not reading.
                let _ = timeout(Duration::ZERO, host.write_all(&bytes)).await;
            }
        }
    }

    /// The firmwares use different sync words, so neither hears the other.
    pub(super) fn switch_on(&mut self, kind: ModemKind, hertz: u32, dbm: u8, waveform: Waveform) {
        let Modulation { spreading_factor, bandwidth_hz, .. } = waveform.modulation;
        let mut channel = DefaultHasher::new();
        (kind as u8, hertz, bandwidth_hz, spreading_factor).hash(&mut channel);
        self.waveform = Some(waveform);
        let snr_min_db = 10.0 - 2.5 * f64::from(spreading_factor);
        let mut tuning = Tuning::new(channel.finish(), dbm.into(), self.noise_dbm() + snr_min_db);
        tuning.sensing = waveform.modulation.symbol() * 4;
        tuning.spare_preamble = waveform.modulation.symbol() * (waveform.preamble_symbols - 5);
        self.antenna.tune(Some(tuning));
    }

    pub(super) fn switch_off(&mut self) {
        (self.waveform, self.access) = (None, Access::Idle);
        self.antenna.tune(None);
    }

    pub(super) fn is_on(&self) -> bool {
        self.waveform.is_some()
    }

    /// A receiver reports no better than this, however strong the signal.
    pub(super) fn snr_db(&self, reception: &Reception) -> f64 {
        (reception.rssi_dbm - self.noise_dbm()).min(12.0)
    }

    fn noise_dbm(&self) -> f64 {
        let bandwidth_hz = self.waveform.map_or(1, |waveform| waveform.modulation.bandwidth_hz);
        -174.0 + 10.0 * f64::from(bandwidth_hz).log10() + NOISE_FIGURE_DB
    }

    fn power_off(&mut self) {
        self.switch_off();
        self.queue.clear();
    }

    fn handle_timeout(&mut self, firmware: &mut dyn Firmware) {
        let Some(waveform) = self.waveform else { return };
        let (now, slot) = (Instant::now(), waveform.modulation.slot());
        self.access = match (self.access, self.antenna.busy_until()) {
            (Access::Waiting(_, _, slots), Some(end)) => Access::Waiting(end, GUARD_SLOTS, slots),
            (Access::Waiting(_, 0, 0), None) => self.send_next(waveform),
            (Access::Waiting(_, 0, slots), None) => Access::Waiting(now + slot, 0, slots - 1),
            (Access::Waiting(_, guard, slots), None) => {
                Access::Waiting(now + slot, guard - 1, slots)
            }
            // Whoever wins the channel sends its whole queue.
            (Access::Sending(_) | Access::Idle, _) => {
                firmware.handle_sent(self);
                self.send_next(waveform)
            }
        };
    }

    fn send_next(&mut self, waveform: Waveform) -> Access {
        let Some(frame) = self.queue.pop_front() else { return Access::Idle };
        let airtime = waveform.airtime(frame.len());
        self.antenna.transmit(frame, airtime);
        Access::Sending(Instant::now() + airtime)
    }
}

async fn due(access: Access) {
    match access {
        Access::Idle => pending().await,
        Access::Waiting(at, ..) | Access::Sending(at) => sleep_until(at).await,
    }
}

async fn read(host: &mut Option<DuplexStream>, buffer: &mut [u8]) -> usize {
    match host {
        Some(host) => host.read(buffer).await.unwrap_or(0),
        None => pending().await,
    }
}
