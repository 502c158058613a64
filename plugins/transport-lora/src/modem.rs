//! What a driver is: a modem's protocol, with no I/O and no clock.

use bytes::Bytes;

pub(crate) trait Driver: Send {
    /// Starts the handshake afresh.
    fn greet(&mut self, out: &mut Output);

    /// Takes bytes from the modem. None at all mean a pause, which ends any partial frame.
    fn handle_bytes(&mut self, bytes: &[u8], out: &mut Output);

    fn transmit(&mut self, frame: &[u8], out: &mut Output);

    /// Asks for a sign of life.
    fn poll(&mut self, out: &mut Output);

    fn take_leave(&mut self, out: &mut Output);
}

/// What a driver wants done.
#[derive(Debug, Default)]
pub(crate) struct Output {
    /// For the modem.
    pub(crate) bytes: Vec<u8>,
    pub(crate) events: Vec<Event>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Event {
    /// The modem said something that its firmware would say.
    Spoke,
    /// The radio is on, and its settings have been verified.
    Ready,
    Received(Bytes, Signal),
    /// The modem has restarted or switched its radio off, and needs a new handshake.
    Reset,
    /// The modem cannot be used, for this reason.
    Refused(String),
    /// The modem did not send a frame, for this reason.
    Dropped(String),
}

/// How well a frame was heard.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Signal {
    pub(crate) rssi_dbm: i32,
    pub(crate) snr_db: f32,
}

#[cfg(test)]
pub(crate) mod testing {
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    pub(crate) fn hex(text: &str) -> Vec<u8> {
        text.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
    }

    /// What `bytes` set off, signs of life aside.
    pub(crate) fn feed(driver: &mut dyn Driver, bytes: &[u8]) -> Output {
        let mut out = Output::default();
        driver.handle_bytes(bytes, &mut out);
        out.events.retain(|event| *event != Event::Spoke);
        out
    }

    pub(crate) fn refusal(out: &Output) -> &str {
        match &out.events[..] {
            [Event::Refused(cause) | Event::Dropped(cause), ..] => cause,
            events => panic!("no refusal in {events:?}"),
        }
    }

    pub(crate) fn seeded() -> Config {
        Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
    }
}
