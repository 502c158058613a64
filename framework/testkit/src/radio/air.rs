use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use muster::runtime::Rng;
use parking_lot::Mutex;
use rand::RngExt;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::{Antenna, PathLoss, Reception, Transmission, Tuning};
use crate::{Network, Sim};

/// A frame survives an overlap only if it is this much stronger.
const CAPTURE_DB: f64 = 6.0;
/// The loss between stations that have no position. All are equally loud, so none captures.
const UNPLACED_LOSS_DB: f64 = 110.0;
/// The oldest transmissions are forgotten beyond this many.
const LOG_MAX: usize = 1 << 18;
const RECEPTIONS_MAX: usize = 64;

/// The space that radios share. Stations are known by number. Clones share it.
#[derive(Clone)]
pub struct Air(pub(super) Arc<Mutex<Space>>);

pub(super) struct Space {
    rng: Rng,
    network: Option<Network>,
    path_loss: PathLoss,
    loss: f64,
    apart: BTreeSet<usize>,
    positions: BTreeMap<usize, (f64, f64)>,
    pub(super) stations: BTreeMap<usize, Station>,
    /// What is on the air, and what has overlapped with that.
    signals: Vec<Signal>,
    log: VecDeque<Transmission>,
}

pub(super) struct Station {
    pub(super) tuning: Option<Tuning>,
    inbox: mpsc::Sender<Reception>,
}

#[derive(Clone)]
pub(super) struct Signal {
    pub(super) sent: Transmission,
    pub(super) tuning: Tuning,
}

impl Air {
    /// Air in which every station hears every other.
    pub fn new(rng: Rng) -> Self {
        Self(Arc::new(Mutex::new(Space {
            rng,
            network: None,
            path_loss: PathLoss::BUILT_UP,
            loss: 0.0,
            apart: BTreeSet::new(),
            positions: BTreeMap::new(),
            stations: BTreeMap::new(),
            signals: Vec::new(),
            log: VecDeque::new(),
        })))
    }

    /// Air between a simulation's hosts. The topology, cuts and loss of `link` apply to it, and
    /// its frames count as that link's traffic.
    pub fn simulated(sim: &Sim, link: &str) -> Self {
        let air = Self::new(sim.rng());
        air.0.lock().network = Some(sim.network().on(link));
        air
    }

    /// Gives a station an antenna, switched off, in place of any that it had.
    pub fn antenna(&self, station: usize) -> Antenna {
        let (inbox, receptions) = mpsc::channel(RECEPTIONS_MAX);
        self.0.lock().stations.insert(station, Station { tuning: None, inbox });
        Antenna { air: self.clone(), station, receptions }
    }

    /// Puts a station so many metres east and north, which limits its range to placed stations.
    pub fn place(&self, station: usize, east: f64, north: f64) {
        self.0.lock().positions.insert(station, (east, north));
    }

    /// Sets how signals fade between placed stations.
    pub fn set_path_loss(&self, path_loss: PathLoss) {
        self.0.lock().path_loss = path_loss;
    }

    /// Sets the share of frames, from 0 to 1, that each receiver misses by chance.
    pub fn set_loss(&self, loss: f64) {
        self.0.lock().loss = loss;
    }

    /// Puts some stations out of the others' reach. With none, all are together again.
    pub fn set_apart(&self, stations: impl IntoIterator<Item = usize>) {
        self.0.lock().apart = stations.into_iter().collect();
    }

    /// What has been sent since `start`, in order.
    pub fn transmissions_since(&self, start: Instant) -> Vec<Transmission> {
        let log = &self.0.lock().log;
        log.range(log.partition_point(|sent| sent.start < start)..).cloned().collect()
    }

    /// The airtime of all stations together since `start`, as a share of that time.
    pub fn load_since(&self, start: Instant) -> f64 {
        let sent = self.transmissions_since(start);
        sent.iter().map(|sent| sent.airtime).sum::<Duration>().div_duration_f64(start.elapsed())
    }

    /// The most airtime that `station` has used in any `window`.
    pub fn peak_airtime(&self, station: usize, window: Duration) -> Duration {
        let (mut frames, mut sum) = (VecDeque::<&Transmission>::new(), Duration::ZERO);
        let log = &self.0.lock().log;
        let sums = log.iter().filter(|sent| sent.station == station).map(|sent| {
            while let Some(old) = frames.pop_front_if(|old| old.end() + window <= sent.start) {
                sum -= old.airtime;
            }
            frames.push_back(sent);
            sum += sent.airtime;
            sum
        });
        sums.max().unwrap_or_default()
    }
}

impl Space {
    pub(super) fn begin(&mut self, signal: Signal) {
        if let Some(network) = &self.network {
            network.record_broadcast(signal.sent.station, &signal.sent.bytes);
        }
        if self.log.len() == LOG_MAX {
            self.log.pop_front();
        }
        self.log.push_back(signal.sent.clone());
        self.signals.push(signal);
    }

    /// Hands a signal that has ended to those who could decode it.
    pub(super) fn end(&mut self, signal: &Signal) {
        for (&number, station) in &self.stations {
            let Some(rssi_dbm) = self.audible(signal, number) else { continue };
            let path = |network: &Network| network.conditions(signal.sent.station, number).loss;
            let survival = (1.0 - self.loss) * (1.0 - self.network.as_ref().map_or(0.0, path));
            if !self.drowned(signal, number, rssi_dbm) && self.rng.random::<f64>() < survival {
                // A modem that is not read loses frames, as a real one does.
                let bytes = signal.sent.bytes.clone();
                let _ = station.inbox.try_send(Reception { bytes, rssi_dbm });
            }
        }
        // Signals that end within one step of the timer may be handed over in any order.
        let ended = signal.sent.end() - Duration::from_millis(2);
        let unfinished = self.signals.iter().filter(|other| other.sent.end() >= ended);
        let earliest = unfinished.map(|other| other.sent.start).fold(ended, Instant::min);
        self.signals.retain(|other| other.sent.end() > earliest);
    }

    /// When the last signal that `station` can sense now will end.
    pub(super) fn busy_until(&self, station: usize, now: Instant) -> Option<Instant> {
        let sensed = self.signals.iter().filter(|signal| {
            (signal.sent.start + signal.tuning.sensing..signal.sent.end()).contains(&now)
                && self.audible(signal, station).is_some()
        });
        sensed.map(|signal| signal.sent.end()).max()
    }

    fn drowned(&self, wanted: &Signal, station: usize, rssi_dbm: f64) -> bool {
        let needed_from = wanted.sent.start + wanted.tuning.spare_preamble;
        self.signals.iter().any(|other| {
            let overlaps = other.sent.start < wanted.sent.end() && needed_from < other.sent.end();
            let too_loud =
                || self.strength(other, station).is_some_and(|dbm| rssi_dbm < dbm + CAPTURE_DB);
            overlaps
                && other.sent.station != wanted.sent.station
                && (other.sent.station == station || too_loud())
        })
    }

    fn audible(&self, signal: &Signal, station: usize) -> Option<f64> {
        let sensitivity = self.stations.get(&station)?.tuning?.sensitivity_dbm;
        self.strength(signal, station).filter(|dbm| *dbm >= sensitivity)
    }

    /// A signal too weak to decode can still spoil another.
    fn strength(&self, signal: &Signal, station: usize) -> Option<f64> {
        let from = signal.sent.station;
        let reaches = from != station
            && self.apart.contains(&from) == self.apart.contains(&station)
            && self.stations.get(&station)?.tuning?.channel == signal.tuning.channel
            && self.network.as_ref().is_none_or(|network| network.reaches(from, station));
        reaches.then(|| {
            let loss = match (self.positions.get(&from), self.positions.get(&station)) {
                (Some(a), Some(b)) => self.path_loss.at((a.0 - b.0).hypot(a.1 - b.1)),
                _ => UNPLACED_LOSS_DB,
            };
            signal.tuning.power_dbm - loss
        })
    }
}
