use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::modem::testing::*;

const DETECTED: &str = "C0 08 46 C0 50 01 56 C0";
const APPLIED: &str =
    "C0 06 00 C0 01 33 D3 E6 00 C0 02 00 01 E8 48 C0 03 0E C0 04 08 C0 05 05 C0 06 01 C0 48 80 C0";

fn bring_up(detected: &str, applied: &str) -> (Rnode, Output) {
    let mut driver = Rnode::new(&LoraConfig::default());
    let out = feed(&mut driver, &hex(&format!("{detected} {applied}")));
    (driver, out)
}

#[test]
fn sets_the_radio_with_the_published_bytes() {
    let (_, out) = bring_up(DETECTED, APPLIED);
    let expected = "C0 06 00 C0  C0 01 33 D3 E6 08 C0  C0 02 00 01 E8 48 C0  C0 03 0E C0 \
                    C0 04 08 C0  C0 05 05 C0  C0 0C 03 E8 C0 \
                    C0 0B 00 00 C0  C0 09 00 C0  C0 0E 00 C0  C0 06 01 C0";
    assert!(out.bytes.starts_with(&hex(expected)));
    assert_eq!(out.events, [Event::Ready]);
}

#[test]
fn names_the_cause_of_a_refusal() {
    for (right, wrong, cause) in [
        ("03 0E", "03 0A", "power_dbm = 10, not 14"),
        ("00 01 E8 48", "00 03 D0 90", "bandwidth_hz = 250000, not 125000"),
        ("33 D3 E6 00", "33 D3 E7 00", "frequency_hz"),
        ("04 08 C0", "", "did not say which spreading_factor"),
        ("06 01", "06 00", "firmware-hash"),
        ("06 00", "90 01", "radio chip did not start"),
        ("01 56", "01 33", "1.51"),
    ] {
        let (_, out) = bring_up(&DETECTED.replace(right, wrong), &APPLIED.replace(right, wrong));
        assert!(refusal(&out).contains(cause), "{}", refusal(&out));
    }
}

#[test]
fn reads_a_packet_between_log_lines_and_notices_a_reboot() {
    let (mut driver, _) = bring_up(DETECTED, APPLIED);
    let packet = hex("C0 23 2F C0 C0 24 E3 C0 C0 00 01 DB DC DB DD C0");
    let out = feed(&mut driver, &[b"log\r\n", &packet[..], b"boot", &hex("C0 55 F8 C0")].concat());
    let signal = Signal { rssi_dbm: -110, snr_db: -7.25 };
    assert_eq!(out.events, [Event::Received(hex("01 C0 DB").into(), signal), Event::Reset]);
}

#[test]
fn airtime_follows_the_firmwares_preamble_and_low_data_rate_flag() {
    for (spreading_factor, bandwidth_hz, bytes, milliseconds) in [
        (7, 125_000, 32, 88),
        (8, 125_000, 32, 154),
        (8, 125_000, 255, 728),
        (9, 500_000, 255, 329),
        (11, 125_000, 255, 4346),
    ] {
        let waveform = waveform(Modulation { spreading_factor, bandwidth_hz, coding_rate: 5 });
        assert_eq!((waveform.airtime(bytes).as_micros() + 500) / 1000, milliseconds);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_frame_survives_any_noise_before_it_and_any_chunking(
        noise in vec(prop_oneof![any::<u8>(), 0xdb..=0xdd_u8], 0..700),
        body in vec(prop_oneof![any::<u8>(), Just(0xc0), Just(0xdb)], 1..=508),
        chunk in 1..64_usize,
    ) {
        let (mut decoder, mut bytes) = (Decoder::default(), noise);
        encode(DATA, &body, &mut bytes);
        let last = bytes.chunks(chunk).flat_map(|chunk| decoder.decode(chunk)).last();
        prop_assert_eq!(last, Some((DATA, body)));
    }

    #[test]
    fn no_frames_keep_the_driver_from_a_new_handshake(
        frames in vec((prop_oneof![0..9_u8, any::<u8>()], vec(any::<u8>(), 0..5)), 0..50),
    ) {
        let (mut driver, _) = bring_up(DETECTED, "");
        let mut bytes = Vec::new();
        frames.iter().for_each(|(command, body)| encode(*command, body, &mut bytes));
        feed(&mut driver, &bytes);
        driver.greet(&mut Output::default());
        let out = feed(&mut driver, &hex(&format!("{DETECTED} {APPLIED}")));
        prop_assert_eq!(out.events, [Event::Ready]);
    }
}
