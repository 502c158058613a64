//! What must hold for any file or typed text. The targets in `fuzz/` call these.

use crate::import::Batch;
use crate::{Format, ImportError, ImportOptions, Notation, Position};

/// Cursor-on-Target events are read, or refused with a cause.
pub fn cot(input: &[u8]) {
    import(input, Some(Format::Cot));
}

/// A file of any format and encoding is read, or refused with a cause.
pub fn files(input: &[u8]) {
    import(input, None);
}

/// Whatever is read as a position comes back within two metres, in every notation.
pub fn coordinates(input: &[u8]) {
    use Notation::*;
    let typed = String::from_utf8_lossy(input);
    let apart = typed.split_once('|').map(|(lat, lon)| Position::from_angles(lat, lon));
    let Ok(place) = apart.unwrap_or_else(|| typed.parse()) else { return };
    for notation in [Degrees, Minutes, Seconds, Utm, Mgrs, Usng] {
        let spelled = place.spell(notation);
        let again: Position = spelled.parse().unwrap_or_else(|error| panic!("{typed}: {error}"));
        assert!(again.metres_to(place) < 2.0, "{typed} is {place:?}, but {spelled} is {again:?}");
    }
}

fn import(input: &[u8], format: Option<Format>) {
    let options = ImportOptions { format, ..ImportOptions::default() };
    if let Err(ImportError::Problems(problems)) = Batch::read(input, &options, &|_| ()) {
        assert!(problems.first().is_some_and(|problem| !problem.cause.is_empty()));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use crate::testing::seeded;

    fn check(seeds: &str, damage: &[(Index, u8)], target: fn(&[u8])) {
        for seed in seeds.lines() {
            let mut input = seed.replace(r"\n", "\n").into_bytes();
            damage.iter().for_each(|(index, byte)| *index.get_mut(&mut input) = *byte);
            target(&input);
        }
    }

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn damaged_text(damage in vec((any::<Index>(), b' '..=b'~'), 0..4)) {
            check(include_str!("../../../fuzz/seeds/cot.txt"), &damage, super::cot);
            check(include_str!("../../../fuzz/seeds/files.txt"), &damage, super::files);
            check(include_str!("../../../fuzz/seeds/coordinates.txt"), &damage, super::coordinates);
        }
    }
}
