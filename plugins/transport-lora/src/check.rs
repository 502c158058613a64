//! What `muster check` says about a radio.

use muster::profile::Review;

use crate::budget::Budget;
use crate::region::Band;
use crate::{LoraConfig, ModemKind, Region, port};

const BANDWIDTHS_HZ: [u32; 10] =
    [7800, 10_400, 15_600, 20_800, 31_250, 41_700, 62_500, 125_000, 250_000, 500_000];
/// A frame that holds one short record.
const SHORT_FRAME_BYTES: usize = 79;

pub(crate) fn review(config: &LoraConfig, review: &mut Review) {
    review_port(config, review);
    if !BANDWIDTHS_HZ.contains(&config.bandwidth_hz) {
        let what = format!("LoRa radios have no bandwidth of {} Hz", config.bandwidth_hz);
        return review.problem("bandwidth_hz", what, format!("use one of {BANDWIDTHS_HZ:?}"));
    }
    match config.band() {
        Some(band) => {
            review_rules(config, band, review);
            review_budget(config, review);
        }
        None => {
            let bands: Vec<_> = config.region.bands().iter().map(describe).collect();
            let (centre, width) =
                (f64::from(config.frequency_hz) / 1e6, config.bandwidth_hz / 1000);
            review.problem(
                "frequency_hz",
                format!("a {width} kHz channel at {centre} MHz lies in no band of this region"),
                format!("keep all of it within {}, or change `region`", bands.join(", ")),
            );
        }
    }
}

fn review_port(config: &LoraConfig, review: &mut Review) {
    if config.port.is_empty() {
        review.problem("port", "it is empty", "name a serial port, such as \"/dev/ttyUSB0\"");
    } else if config.modem == ModemKind::Rnode && port::tcp_address(&config.port).is_some() {
        let remedy = "name a serial port, or set modem = \"meshtastic\"";
        review.problem("port", "an RNode cannot be reached over TCP", remedy);
    }
}

fn review_rules(config: &LoraConfig, band: Band, review: &mut Review) {
    let Band { duty_percent: duty_max, power_dbm_max, .. } = band;
    let name = describe(&band);
    if config.power_dbm > power_dbm_max {
        let what = format!("{name} allows {power_dbm_max} dBm, not {}", config.power_dbm);
        review.problem("power_dbm", what, "lower it, by the antenna's gain too");
    }
    match config.duty_percent {
        Some(duty) if !(duty > 0.0 && duty <= duty_max) => {
            let what = format!("{name} allows above 0 and up to {duty_max} %, not {duty} %");
            review.problem("duty_percent", what, "leave it out to get the region's limit");
        }
        None if config.region == Region::Custom => {
            let remedy = "set it from your country's rules: 100 where there is no limit";
            review.problem("duty_percent", "a custom region needs a duty limit", remedy);
        }
        _ => {}
    }
    if config.region == Region::Us && config.bandwidth_hz < 500_000 {
        let what = "in the US a channel that does not hop must be at least 500 kHz wide";
        review.problem("bandwidth_hz", what, "set it to 500000");
    }
    if config.modem == ModemKind::Meshtastic && config.region == Region::Eu && duty_max < 10.0 {
        let what = "Meshtastic's EU_868 region sends only within 869.4-869.65 MHz";
        review.problem("frequency_hz", what, "set it to 869525000");
    }
}

fn review_budget(config: &LoraConfig, review: &mut Review) {
    let budget = Budget::new(config);
    let longest = config.airtime(config.frame_bytes_max());
    let hourly = budget.hourly.as_secs_f64();
    if longest > budget.data_ceiling() {
        let what = format!("one full frame takes {longest:.1?} of the {hourly:.1} s in an hour");
        let remedy = "lower it, or move to a band with a higher duty limit";
        return review.problem("spreading_factor", what, remedy);
    }
    let short = config.airtime(SHORT_FRAME_BYTES);
    review.note(format!(
        "at {} a node may send for {hourly:.0} s an hour, {} % of it kept for safety: about {:.0} \
         frames of one short record, at {} ms each",
        config.modulation(),
        config.safety_reserve_percent,
        budget.hourly.div_duration_f64(short).floor(),
        short.as_millis(),
    ));
    if config.region == Region::Eu {
        review.note(
            "these radio settings suit the EU only; elsewhere, set transport.lora.region, \
             frequency_hz and bandwidth_hz before a radio is switched on",
        );
    }
    if config.duty_cycle() < 1.0 && !review.store_is_durable() {
        review.note("this store forgets the airtime used, so a restart can break the duty limit");
    }
}

fn describe(band: &Band) -> String {
    format!("{}-{} MHz", f64::from(band.low_khz) / 1e3, f64::from(band.high_khz) / 1e3)
}
