//! What must hold for any bytes from a serial port. The targets in `fuzz/` call these.

use crate::LoraConfig;
use crate::meshtastic::Meshtastic;
use crate::modem::{Driver, Event, Output};
use crate::rnode::Rnode;

/// KISS framing, and the RNode's commands.
pub fn rnode(input: &[u8]) {
    check(input, || Rnode::new(&LoraConfig::default()));
}

/// Meshtastic's framing, and its protobuf messages.
pub fn meshtastic(input: &[u8]) {
    let config = LoraConfig { spreading_factor: 11, bandwidth_hz: 250_000, ..<_>::default() };
    check(input, || Meshtastic::new(&config, 1));
}

/// A stream means the same however it is cut, and no frame is larger than a modem's buffer. The
/// first byte is the size of the pieces.
fn check<D: Driver>(input: &[u8], driver: impl Fn() -> D) {
    let Some((&size, stream)) = input.split_first() else { return };
    let [whole, cut] = [stream.len(), size.into()].map(|size: usize| {
        let (mut driver, mut out) = (driver(), Output::default());
        driver.greet(&mut out);
        stream.chunks(size.max(1)).for_each(|piece| driver.handle_bytes(piece, &mut out));
        driver.handle_bytes(&[], &mut out);
        for event in &out.events {
            assert!(!matches!(event, Event::Received(frame, _) if frame.len() > 512));
        }
        // As text, in which a signal strength of NaN equals itself.
        format!("{out:?}")
    });
    assert_eq!(whole, cut);
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use crate::modem::testing::{hex, seeded};

    fn damaged(seeds: &str, damage: &[(Index, u8)]) -> impl Iterator<Item = Vec<u8>> {
        seeds.lines().map(hex).map(move |mut input| {
            damage.iter().for_each(|(index, byte)| *index.get_mut(&mut input) = *byte);
            input
        })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn damaged_streams(damage in vec(any::<(Index, u8)>(), 0..4)) {
            damaged(include_str!("../../../fuzz/seeds/rnode.hex"), &damage)
                .for_each(|input| super::rnode(&input));
            damaged(include_str!("../../../fuzz/seeds/meshtastic.hex"), &damage)
                .for_each(|input| super::meshtastic(&input));
        }
    }
}
