use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use muster::Profile;
use muster::plugin::{BuildError, Link, Registration, Transport, TransportPlugin, TransportSetup};
use muster::profile::Review;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::airtime::{Modulation, Waveform};
use crate::region::Band;
use crate::{Region, check, meshtastic, port, rnode, transport};

muster::register!(Registration::transport::<LoraConfig>(NAME));

pub(crate) const NAME: &str = "lora";

/// A LoRa radio. All nodes of a team need the same modem, frequency and modulation.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LoraConfig {
    /// The modem's firmware.
    pub modem: ModemKind,
    /// The serial port, best named under /dev/serial/by-id, or `tcp://HOST:4403` for Meshtastic.
    pub port: String,
    /// Whose radio rules the settings must keep to.
    pub region: Region,
    /// The channel's centre. A Meshtastic node picks its own, within its region.
    pub frequency_hz: u32,
    /// The channel's width. Wider is faster and reaches less far.
    pub bandwidth_hz: u32,
    /// Each step up reaches further and nearly doubles the airtime.
    #[schemars(range(min = 7, max = 12))]
    pub spreading_factor: u8,
    /// The denominator of the coding rate: 5 for 4/5. Higher corrects more errors, more slowly.
    #[schemars(range(min = 5, max = 8))]
    pub coding_rate: u8,
    /// An RNode's transmit power. Subtract the antenna's gain from what the region allows.
    pub power_dbm: u8,
    /// The share of any hour for which the node may send. The default is the region's limit.
    pub duty_percent: Option<f64>,
    /// The share of that airtime which is kept for `safety` data. Higher slows all other data.
    #[schemars(range(min = 5, max = 50))]
    pub safety_reserve_percent: u8,
    /// How often other Meshtastic nodes may repeat a frame. Muster relays by itself, so raise it
    /// only to cross repeaters that do not run Muster; each hop multiplies the channel's load.
    #[schemars(range(min = 0, max = 7))]
    pub hop_limit: u8,
    /// Whether to assert DTR. Boards with native USB often stay silent without it.
    pub dtr: bool,
    /// Whether to assert RTS. ESP32 boards stay in reset while it is on and DTR is off.
    pub rts: bool,
}

/// A modem's firmware.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ModemKind {
    /// RNode 1.52 or later. Muster sets the radio.
    Rnode,
    /// Meshtastic. Muster checks the radio's settings and never changes them.
    Meshtastic,
}

impl Default for LoraConfig {
    fn default() -> Self {
        Self {
            modem: ModemKind::Rnode,
            port: "/dev/ttyUSB0".into(),
            region: Region::Eu,
            frequency_hz: 869_525_000,
            bandwidth_hz: 125_000,
            spreading_factor: 8,
            coding_rate: 5,
            power_dbm: 14,
            duty_percent: None,
            safety_reserve_percent: 20,
            hop_limit: 0,
            dtr: true,
            rts: true,
        }
    }
}

#[async_trait]
impl TransportPlugin for LoraConfig {
    fn link(&self) -> Link {
        let mut link = Link::new(self.frame_bytes_max(), self.waveform().bits_per_second());
        link.latency = self.airtime(0);
        link.broadcast = true;
        link.duty_cycle = self.duty_cycle();
        link
    }

    fn check(&self, review: &mut Review) {
        check::review(self, review);
    }

    async fn build(&self, setup: TransportSetup) -> Result<Arc<dyn Transport>, BuildError> {
        transport::start(self, port::configured(self), setup).await
    }
}

impl LoraConfig {
    /// A profile's `lora` transport, if it has one.
    pub fn of(profile: &Profile) -> Option<Self> {
        profile.transports().iter().find(|(name, _)| name == NAME)?;
        let mut settings: serde_json::Map<_, _> = profile.setting("transport.lora")?;
        settings.remove("enabled");
        serde_json::from_value(settings.into()).ok()
    }

    pub(crate) fn modulation(&self) -> Modulation {
        let Self { spreading_factor, bandwidth_hz, coding_rate, .. } = *self;
        Modulation { spreading_factor, bandwidth_hz, coding_rate }
    }

    pub(crate) fn band(&self) -> Option<Band> {
        self.region.band(self.frequency_hz, self.bandwidth_hz)
    }

    /// From 0 to 1. A channel in no band, which the check refuses, gets the strictest limit.
    pub(crate) fn duty_cycle(&self) -> f64 {
        let limit = self.band().map_or(0.1, |band| band.duty_percent);
        self.duty_percent.unwrap_or(limit).min(limit).max(0.001) / 100.0
    }

    pub(crate) fn frame_bytes_max(&self) -> usize {
        match self.modem {
            ModemKind::Rnode => rnode::FRAME_BYTES_MAX,
            ModemKind::Meshtastic => meshtastic::FRAME_BYTES_MAX,
        }
    }

    /// The most airtime that a frame of the kernel's can take, with all that the firmware adds.
    pub(crate) fn airtime(&self, frame_bytes: usize) -> Duration {
        self.waveform().airtime(match self.modem {
            ModemKind::Rnode => rnode::HEADER_BYTES + frame_bytes,
            ModemKind::Meshtastic => meshtastic::bytes_on_air(frame_bytes),
        })
    }

    pub(crate) fn waveform(&self) -> Waveform {
        match self.modem {
            ModemKind::Rnode => rnode::waveform(self.modulation()),
            ModemKind::Meshtastic => meshtastic::waveform(self.modulation()),
        }
    }
}
