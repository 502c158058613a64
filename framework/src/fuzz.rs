//! What must hold for any bytes from a peer. The targets in `fuzz/` call these.

pub use crate::facts::fuzz::entries;
pub use crate::net::fuzz::frames;

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;
    use rand::{RngExt, SeedableRng};

    use crate::runtime::Rng;

    fn check_damaged(seeds: &str, rounds: usize, target: fn(&[u8])) {
        let mut rng = Rng::seed_from_u64(1);
        for seed in seeds.lines() {
            let seed = HEXLOWER.decode(seed.replace(' ', "").as_bytes()).unwrap();
            for round in 0..rounds {
                let mut input = seed.clone();
                (0..round % 4).for_each(|_| input[rng.random_range(0..seed.len())] = rng.random());
                target(&input);
            }
        }
    }

    #[test]
    fn damaged_frames() {
        check_damaged(include_str!("../../fuzz/seeds/frames.hex"), 100, super::frames);
    }

    #[test]
    fn damaged_entries() {
        check_damaged(include_str!("../../fuzz/seeds/entries.hex"), 300, super::entries);
    }
}
