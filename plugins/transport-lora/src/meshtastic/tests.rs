//! The byte vectors were produced or accepted by the `meshtastic` Python client.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::modem::testing::*;

const LONG_FAST: &str = "2A 0A 32 08 08 01 38 03 40 03 48 01";
const COMPLETE: &str = "38 AC 9E 04";
const RECEIVED: &str = "12 2D 0D 88 77 66 55 15 FF FF FF FF 22 08 08 80 02 12 03 94 C3 00 35 07 00 \
                        00 00 45 00 00 E8 C0 48 02 60 92 FF FF FF FF FF FF FF FF 01 78 03";

fn framed(messages: &[&str]) -> Vec<u8> {
    let frame = |message: Vec<u8>| [vec![0x94, 0xc3, 0, message.len() as u8], message].concat();
    messages.iter().flat_map(|message| frame(hex(message))).collect()
}

fn driver() -> Meshtastic {
    let config =
        LoraConfig { spreading_factor: 11, bandwidth_hz: 250_000, hop_limit: 3, ..<_>::default() };
    Meshtastic::new(&config, 0x0102_0303)
}

fn received() -> Event {
    Event::Received(hex("94 C3 00").into(), Signal { rssi_dbm: -110, snr_db: -7.25 })
}

#[test]
fn writes_the_published_bytes() {
    let (mut driver, mut out) = (driver(), Output::default());
    driver.greet(&mut out);
    driver.transmit(b"hi", &mut out);
    driver.poll(&mut out);
    driver.take_leave(&mut out);
    let hi = "0A 15 15 FF FF FF FF 22 07 08 80 02 12 02 68 69 35 04 03 02 01 48 03";
    assert_eq!(out.bytes[32..], framed(&["18 AC 9E 04", hi, "3A 00", "20 01"]));
}

#[test]
fn is_ready_only_after_the_settings_and_its_own_nonce() {
    let queued = "5A 0A 10 0F 18 10 20 94 C7 9C 99 05";
    for (messages, events) in [
        (&[COMPLETE][..], &[][..]),
        (&[LONG_FAST, "38 07"], &[]),
        (&[LONG_FAST, "40 01", COMPLETE], &[Event::Reset]),
        (&[LONG_FAST, COMPLETE, queued, RECEIVED], &[Event::Ready, received()]),
    ] {
        assert_eq!(feed(&mut driver(), &framed(messages)).events, events);
    }
}

#[test]
fn names_the_cause_of_a_refusal() {
    for (message, cause) in [
        ("2A 06 32 04 08 01 48 01", "region is unset"),
        ("2A 08 32 06 08 01 38 01 48 01", "to EU_868"),
        ("2A 06 32 04 08 01 38 03", "tx_enabled"),
        ("2A 0A 32 08 08 01 10 0D 38 03 48 01", "spreading_factor = 8, bandwidth_hz = 62500"),
        ("2A 0A 32 08 08 01 28 08 38 03 48 01", "coding_rate = 8"),
        ("2A 0D 32 0B 08 01 38 03 48 01 75 00 00 59 44", "held to 868 MHz"),
        ("2A 0A 32 08 08 01 38 03 48 01 60 01", "override_duty_cycle"),
        ("12 12 15 44 33 22 11 22 0B 08 05 12 02 18 09 35 04 03 02 01", "duty limit"),
        ("5A 02 08 20", "queue is full"),
    ] {
        let out = feed(&mut driver(), &framed(&[message]));
        assert!(refusal(&out).contains(cause), "{}", refusal(&out));
    }
}

#[test]
fn recovers_from_log_text_inside_a_frame_and_from_false_starts() {
    let whole = framed(&[RECEIVED]);
    let garbled = [&whole[..9], b"WiFi: reconnecting\r\n", &whole[9..]].concat();
    for before in [&garbled[..], &whole[..9], &[0x94], &[0x94, 0xc3, 0xff], &[0x94, 0xc3, 1, 0]] {
        let mut driver = driver();
        let mut events = feed(&mut driver, &[before, &whole].concat()).events;
        events.extend(feed(&mut driver, &[]).events);
        assert_eq!(events, [received()], "after {before:02x?}");
    }
}

#[test]
fn counts_the_signature_where_it_fits() {
    assert_eq!([20, 165, 166, 231].map(bytes_on_air), [109, 255, 190, 255]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn fields_come_back_as_written(
        number in any::<u32>(),
        fixed in any::<u32>(),
        bytes in vec(any::<u8>(), 0..400),
        chunk in 1..64_usize,
    ) {
        let (mut stream, mut decoder, mut found) = (b"log\r\n".to_vec(), Decoder::default(), None);
        encode(&mut stream, |it| it.number(1, number).fixed(300, fixed).bytes(17, &bytes));
        for chunk in stream.chunks(chunk) {
            decoder.decode(chunk, |it| {
                found = Some((it.number(1), it.number(300), it.bytes(17).map(<[u8]>::to_vec)));
            });
        }
        prop_assert_eq!(found, Some((number, fixed, Some(bytes))));
    }

    #[test]
    fn damage_never_outlasts_a_pause(damage in vec((0..70_usize, any::<u8>()), 1..8)) {
        let (mut driver, mut bytes) = (driver(), framed(&[LONG_FAST, COMPLETE, RECEIVED]));
        damage.into_iter().for_each(|(index, byte)| bytes[index] = byte);
        feed(&mut driver, &bytes);
        feed(&mut driver, &[]);
        prop_assert_eq!(feed(&mut driver, &framed(&[RECEIVED])).events, [received()]);
    }
}
