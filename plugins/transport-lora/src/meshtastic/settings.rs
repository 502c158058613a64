//! Compares a node's LoRa settings with the profile's, from which airtime is computed.

use super::protobuf::Fields;
use super::schema::lora;
use crate::airtime::Modulation;
use crate::{LoraConfig, Region};

/// The node holds a frequency as a 32-bit float of megahertz.
const FREQUENCY_TOLERANCE_HZ: u32 = 1000;

/// Meshtastic's number and name for a region.
pub(crate) fn region_code(region: Region) -> Option<(u32, &'static str)> {
    match region {
        Region::Us => Some((1, "US")),
        Region::Eu => Some((3, "EU_868")),
        Region::Au => Some((6, "ANZ")),
        Region::Custom => None,
    }
}

pub(super) fn verify(settings: &Fields, config: &LoraConfig) -> Result<(), String> {
    let region = settings.number(lora::REGION);
    match region_code(config.region) {
        Some((code, name)) if code != region => {
            let state = if region == 0 { "unset" } else { "not the profile's" };
            return Err(format!("its region is {state}; set lora.region to {name} on the radio"));
        }
        None if region == 0 => return Err("its region is unset, so it will not send".into()),
        _ => {}
    }
    if settings.number(lora::TX_ENABLED) == 0 {
        return Err("it may not transmit; set lora.tx_enabled on the radio".into());
    }
    // What the node sends by itself is not in the ledger, so only its own limit bounds the sum.
    if settings.number(lora::OVERRIDE_DUTY_CYCLE) != 0 && config.duty_cycle() < 1.0 {
        return Err("it ignores the duty limit; clear lora.override_duty_cycle on the radio".into());
    }
    // An override can leave the region's band for one with a lower duty limit.
    let megahertz = f32::from_bits(settings.number(lora::OVERRIDE_FREQUENCY));
    let hertz = (f64::from(megahertz) * 1e6) as u32;
    if megahertz != 0.0 && hertz.abs_diff(config.frequency_hz) > FREQUENCY_TOLERANCE_HZ {
        return Err(format!(
            "it is held to {megahertz} MHz, which is not the profile's frequency_hz; change that, \
             or set lora.override_frequency to 0 on the radio"
        ));
    }
    match modulation(settings) {
        None => Err("it uses a preset that this release does not know".into()),
        Some(applied) if applied == config.modulation() => Ok(()),
        Some(applied @ Modulation { spreading_factor, bandwidth_hz, coding_rate }) => Err(format!(
            "it uses {applied}, and the profile says {}; change the radio, or set \
             spreading_factor = {spreading_factor}, bandwidth_hz = {bandwidth_hz} and \
             coding_rate = {coding_rate}",
            config.modulation()
        )),
    }
}

fn modulation(settings: &Fields) -> Option<Modulation> {
    let (spreading_factor, kilohertz, coding_rate) = match settings.number(lora::PRESET) {
        _ if settings.number(lora::USE_PRESET) == 0 => (
            settings.number(lora::SPREADING_FACTOR) as u8,
            settings.number(lora::BANDWIDTH),
            settings.number(lora::CODING_RATE) as u8,
        ),
        0 | 2 => (11, 250, 5),
        1 => (12, 125, 8),
        3 => (10, 250, 5),
        4 => (9, 250, 5),
        5 => (8, 250, 5),
        6 => (7, 250, 5),
        7 => (11, 125, 8),
        8 => (7, 500, 5),
        9 => (11, 500, 8),
        10 => (9, 125, 5),
        11 => (10, 125, 5),
        12 => (7, 62, 6),
        13 => (8, 62, 6),
        14 => (7, 15, 5),
        15 => (8, 15, 6),
        16 => (9, 500, 5),
        _ => return None,
    };
    // The firmware prefers a stored coding rate to the preset's, if it is the slower one.
    let coding_rate = match settings.number(lora::CODING_RATE) {
        stored @ 5..=8 => coding_rate.max(stored as u8),
        _ => coding_rate,
    };
    // The field holds whole kilohertz.
    let fractional = [7800, 10_400, 15_600, 20_800, 31_250, 41_700, 62_500];
    let exact = fractional.into_iter().find(|hertz: &u32| (hertz / 1000).abs_diff(kilohertz) <= 1);
    let bandwidth_hz = exact.unwrap_or(kilohertz.saturating_mul(1000));
    Some(Modulation { spreading_factor, bandwidth_hz, coding_rate })
}
