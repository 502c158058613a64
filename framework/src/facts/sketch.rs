//! Rateless set reconciliation, after Yang, Gilad and Alizadeh (SIGCOMM 2024).
//!
//! A set is coded as an endless row of cells, each the XOR of some of its ids. XOR two sets' rows
//! and what they share cancels; about 1.4 cells for each differing id then reveal those ids,
//! however large the sets. The one crate for this hashes differently from one Rust release to the
//! next, which would split a fleet.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The most cells in a row. A larger difference is found span by span.
pub(crate) const CELLS_MAX: usize = 1024;
/// The size of a cell on the wire.
pub(crate) const CELL_BYTES: usize = ID_BYTES + CHECK_BYTES;

const ID_BYTES: usize = 10;
const CHECK_BYTES: usize = 3;

/// The 80 bits by which repair knows an entry: the start of its [`Place`](super::index::Place).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct EntryId(pub(super) [u8; ID_BYTES]);

impl EntryId {
    /// The id in the top bits of a number.
    pub(super) fn bits(self) -> u128 {
        left_aligned(&self.0)
    }

    pub(super) fn from_bits(bits: u128) -> Self {
        Self(*bits.to_be_bytes().first_chunk().expect("an id is shorter than 128 bits"))
    }

    fn seed(self) -> u64 {
        let bits = self.bits();
        mix(mix((bits >> 64) as u64) ^ bits as u64)
    }

    /// The cell that holds this id alone. Its check bytes tell it from a mix of several.
    fn cell(self) -> Cell {
        let check = u128::from(self.seed() >> (64 - 8 * CHECK_BYTES));
        Cell(self.bits() | check << (128 - 8 * CELL_BYTES))
    }

    /// The cells that include this id: the first, then ever fewer.
    fn positions(self) -> impl Iterator<Item = usize> {
        let mut state = self.seed();
        std::iter::successors(Some(0_usize), move |&position| {
            state = mix(state);
            // IEEE 754 fixes the result of each of these steps, so all machines agree.
            let stretch = (1_u64 << 32) as f64 / (state as f64 + 1.0).sqrt() - 1.0;
            let gap = ((position as f64 + 1.5) * stretch).ceil() as usize;
            position.checked_add(gap.max(1))
        })
    }
}

/// The XOR of some ids and of their check bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u8; CELL_BYTES]", into = "[u8; CELL_BYTES]")]
pub(crate) struct Cell(u128);

impl From<[u8; CELL_BYTES]> for Cell {
    fn from(bytes: [u8; CELL_BYTES]) -> Self {
        Self(left_aligned(&bytes))
    }
}

impl From<Cell> for [u8; CELL_BYTES] {
    fn from(cell: Cell) -> Self {
        *cell.0.to_be_bytes().first_chunk().expect("a cell is shorter than 128 bits")
    }
}

/// The first [`CELLS_MAX`] cells of a set.
#[derive(Debug, Clone)]
pub(crate) struct Sketch(Vec<Cell>);

impl Default for Sketch {
    fn default() -> Self {
        Self(vec![Cell::default(); CELLS_MAX])
    }
}

impl Sketch {
    /// Adds an id, or removes it if it is there.
    pub(crate) fn toggle(&mut self, id: EntryId) {
        let cell = id.cell();
        for position in id.positions().take_while(|position| *position < CELLS_MAX) {
            self.0[position].0 ^= cell.0;
        }
    }

    pub(crate) fn cells(&self) -> &[Cell] {
        &self.0
    }
}

/// Finds the ids that are in just one of two sets, from as few of the other set's cells as it can.
#[derive(Debug)]
pub(crate) struct Decoder {
    /// Our cells, less the ids found, and XORed with theirs as far as those have come.
    residue: Sketch,
    received: usize,
    found: BTreeSet<EntryId>,
}

impl Decoder {
    pub(crate) fn new(ours: Sketch) -> Self {
        Self { residue: ours, received: 0, found: BTreeSet::new() }
    }

    /// How many of their cells have come.
    pub(crate) fn received(&self) -> usize {
        self.received
    }

    /// Takes their next cells, and returns the whole difference once it is known.
    pub(crate) fn extend(&mut self, theirs: &[Cell]) -> Option<&BTreeSet<EntryId>> {
        let new = self.received..CELLS_MAX.min(self.received + theirs.len());
        for (cell, theirs) in self.residue.0[new.clone()].iter_mut().zip(theirs) {
            cell.0 ^= theirs.0;
        }
        self.received = new.end;
        self.peel(new.collect());
        let explained = self.residue.0[..self.received].iter().all(|cell| cell.0 == 0);
        (self.received > 0 && explained).then_some(&self.found)
    }

    fn peel(&mut self, mut candidates: Vec<usize>) {
        while let Some(position) = candidates.pop() {
            let cell = self.residue.0[position];
            let id = EntryId::from_bits(cell.0);
            // Honest cells give at most one id each, and none twice. That bounds the work.
            if cell.0 != 0
                && id.cell() == cell
                && self.found.len() < self.received
                && self.found.insert(id)
            {
                self.residue.toggle(id);
                candidates.extend(id.positions().take_while(|position| *position < self.received));
            }
        }
    }
}

fn left_aligned(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    padded[..bytes.len()].copy_from_slice(bytes);
    u128::from_be_bytes(padded)
}

/// One step of SplitMix64.
fn mix(state: u64) -> u64 {
    let state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let state = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let state = (state ^ (state >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    state ^ (state >> 31)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::runtime::Rng;

    #[test]
    fn cells_needed_follow_the_difference_and_not_the_sets() {
        let mut rng = Rng::seed_from_u64(1);
        for (shared, differing, cells_max) in
            [(0, 1, 1), (5000, 0, 1), (50, 200, 330), (5000, 200, 330)]
        {
            let mut ours = Sketch::default();
            (0..shared).for_each(|_| ours.toggle(EntryId(rng.random())));
            let mut theirs = ours.clone();
            let difference: BTreeSet<_> = (0..differing).map(|_| EntryId(rng.random())).collect();
            for id in &difference {
                if rng.random() { ours.toggle(*id) } else { theirs.toggle(*id) }
            }
            let mut decoder = Decoder::new(ours);
            let found = theirs.cells()[..cells_max]
                .chunks(7)
                .find_map(|cells| decoder.extend(cells).cloned());
            assert_eq!(found, Some(difference), "{shared} shared and {differing} differing");
        }
    }

    #[test]
    fn noise_and_surplus_cells_decode_to_nothing() {
        let mut rng = Rng::seed_from_u64(2);
        let noise: Vec<_> = (0..2 * CELLS_MAX).map(|_| EntryId(rng.random()).cell()).collect();
        let mut decoder = Decoder::new(Sketch::default());
        assert_eq!(decoder.extend(&noise), None);
        assert_eq!(decoder.extend(&noise), None);
    }

    #[test]
    fn the_coding_is_pinned() {
        let id = EntryId(*b"0123456789");
        assert_eq!(id.positions().take(6).collect::<Vec<_>>(), [0, 1, 4, 11, 14, 38]);
        assert_eq!(<[u8; CELL_BYTES]>::from(id.cell())[ID_BYTES..], [80, 230, 100]);
    }
}
