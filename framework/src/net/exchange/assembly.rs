use std::collections::BTreeMap;

use bytes::Bytes;

use crate::net::wire::{Gaps, Piece, detach};

/// What a run counts for besides its bytes, which bounds the number of tiny ones.
const RUN_BYTES: usize = 48;

/// A message of which parts have come. Its memory follows those, not the size that they claim.
#[derive(Default)]
pub(super) struct Assembly {
    /// Unknown until the first piece.
    total: Option<u32>,
    /// Runs that do not overlap, by offset.
    runs: BTreeMap<u32, Bytes>,
    received: usize,
}

impl Assembly {
    /// Adds a piece, and returns the message if that completes it.
    pub(super) fn add(&mut self, piece: &Piece, data: Bytes) -> Option<Bytes> {
        if *self.total.get_or_insert(piece.total) != piece.total {
            return None;
        }
        if data.len() == piece.total as usize {
            return Some(data);
        }
        let new: Gaps = self.gaps_within(piece.offset, piece.offset + data.len() as u32).collect();
        for gap in new {
            let run = (gap.start - piece.offset) as usize..(gap.end - piece.offset) as usize;
            self.received += run.len();
            self.runs.insert(gap.start, detach(data.slice(run), data.len()));
        }
        (self.received == piece.total as usize).then(|| {
            let runs: Vec<_> = std::mem::take(self).runs.into_values().collect();
            runs.concat().into()
        })
    }

    /// The first `limit` ranges that are missing.
    pub(super) fn gaps(&self, limit: usize) -> Gaps {
        self.gaps_within(0, self.total.unwrap_or(u32::MAX)).take(limit).collect()
    }

    pub(super) fn has_begun(&self) -> bool {
        self.total.is_some()
    }

    pub(super) fn weight(&self) -> usize {
        self.received + self.runs.len() * RUN_BYTES
    }

    fn gaps_within(&self, start: u32, end: u32) -> impl Iterator<Item = std::ops::Range<u32>> {
        let first = self.runs.range(..=start).next_back().map_or(start, |(offset, _)| *offset);
        let runs = self.runs.range(first..end).map(|(at, run)| (*at, at + run.len() as u32));
        let mut covered = start;
        runs.chain([(end, end)]).filter_map(move |(run_start, run_end)| {
            let gap = covered..run_start;
            covered = covered.max(run_end);
            (!gap.is_empty()).then_some(gap)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::net::wire::Kind;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn overlapping_pieces_and_then_the_gaps_give_the_message(
            cuts in prop::collection::vec((0..200u32, 0..40u32), 1..12),
        ) {
            let message: Bytes = (0..=255).collect();
            let mut assembly = Assembly::default();
            let add = |assembly: &mut Assembly, offset: u32, end: u32| {
                let piece = Piece { kind: Kind::Datagram { channel: 0 }, id: 0, offset, total: 256 };
                assembly.add(&piece, message.slice(offset as usize..end as usize))
            };
            for (offset, length) in cuts {
                prop_assert_eq!(add(&mut assembly, offset, offset + length), None);
            }
            let gaps = assembly.gaps(usize::MAX);
            prop_assert_eq!(gaps.iter().map(|gap| gap.len()).sum::<usize>(), 256 - assembly.received);
            let done: Vec<_> =
                gaps.into_iter().filter_map(|gap| add(&mut assembly, gap.start, gap.end)).collect();
            prop_assert_eq!(done, [message.clone()]);
        }
    }
}
