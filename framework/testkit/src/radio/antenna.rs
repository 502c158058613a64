use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::air::Signal;
use super::{Air, Reception, Transmission, Tuning};

/// One station's access to the [`Air`].
pub struct Antenna {
    pub(super) air: Air,
    pub(super) station: usize,
    pub(super) receptions: mpsc::Receiver<Reception>,
}

impl Antenna {
    /// Switches the radio on, or with `None` off.
    pub fn tune(&self, tuning: Option<Tuning>) {
        if let Some(station) = self.air.0.lock().stations.get_mut(&self.station) {
            station.tuning = tuning;
        }
    }

    /// When the channel will fall quiet, if the radio senses another's frame now.
    pub fn busy_until(&self) -> Option<Instant> {
        self.air.0.lock().busy_until(self.station, Instant::now())
    }

    /// Starts to send, whatever is on the air, unless the radio is off. It is deaf meanwhile.
    pub fn transmit(&self, bytes: Bytes, airtime: Duration) {
        let (air, station) = (self.air.clone(), self.station);
        let mut space = self.air.0.lock();
        let Some(tuning) = space.stations.get(&station).and_then(|own| own.tuning) else { return };
        let sent = Transmission { station, start: Instant::now(), airtime, bytes };
        let signal = Signal { sent, tuning };
        space.begin(signal.clone());
        tokio::spawn(async move {
            sleep_until(signal.sent.end()).await;
            air.0.lock().end(&signal);
        });
    }

    /// The next frame that the radio decodes, or `None` once the station has another antenna.
    pub async fn receive(&mut self) -> Option<Reception> {
        self.receptions.recv().await
    }
}
