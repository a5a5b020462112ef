//! Each feature's count in each group of cells.

use topicstream_kernels::multipliers::{BLOCK, Block, UNMEASURED};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use super::groups::CellGroups;
use super::sharing::{Slab, chunks_from};

/// The blocks that the ranks add up at a time.
const EXCHANGED: usize = 1024;

/// One group's counts of a block of features. With many groups nearly all counts are small, and take two bytes.
#[derive(Clone)]
enum Packed {
    /// `u16::MAX` stands for [`UNMEASURED`].
    Small([u16; BLOCK]),
    Any(Box<Block>),
}

impl Packed {
    const ZEROS: Self = Self::Small([0; BLOCK]);

    fn widen(count: u16) -> f64 {
        if count == u16::MAX { UNMEASURED } else { count.into() }
    }

    fn get(&self, place: usize) -> f64 {
        match self {
            Self::Small(counts) => Self::widen(counts[place]),
            Self::Any(counts) => counts[place],
        }
    }

    fn set(&mut self, place: usize, count: f64) {
        let small = if count == UNMEASURED { u16::MAX } else { count as u16 };
        match self {
            Self::Small(counts) if Self::widen(small) == count => counts[place] = small,
            Self::Small(_) => {
                *self = Self::Any(Box::new(self.unpack()));
                self.set(place, count);
            }
            Self::Any(counts) => counts[place] = count,
        }
    }

    fn unpack(&self) -> Block {
        match self {
            Self::Small(counts) => counts.map(Self::widen),
            Self::Any(counts) => **counts,
        }
    }
}

/// The counts are those that are stored, without any weights.
pub struct GroupCounts {
    groups: usize,
    /// For each block of features, each group's counts.
    blocks: Vec<Packed>,
}

impl GroupCounts {
    /// The memory for this many `groups` of the cells of `matrix`, or of a subsample of them.
    pub fn bytes(groups: usize, matrix: &Matrix) -> usize {
        let totals = &matrix.unweighted().totals;
        let blocks = groups * matrix.features().div_ceil(BLOCK);
        let are_whole = totals.cells.iter().chain(&totals.features).all(|total| total.fract() == 0.0);
        let large =
            if are_whole { blocks.min(totals.total as usize / usize::from(u16::MAX)) } else { blocks };
        blocks * size_of::<Packed>() + (large + 2 * blocks.min(EXCHANGED)) * (size_of::<Block>() + 16)
    }

    /// Takes a pass. With a slab, all the ranks do so together.
    pub fn sum(matrix: &Matrix, slab: Option<&Slab>, assignment: &CellGroups, watch: &Watch) -> Result<Self> {
        let groups = assignment.names.len();
        let mut blocks = vec![Packed::ZEROS; matrix.features().div_ceil(BLOCK) * groups];
        // Multiples of this power of two add up exactly, so their order does not matter. Whole counts
        // are such multiples already.
        let stored = matrix.unweighted();
        let largest = stored.totals.features.iter().fold(1.0, |most: f64, &total| most.max(total));
        let unit = libm::exp2(libm::log2(largest).ceil() - 51.0).min(1.0);
        let exact =
            |value: f64| if value as u64 as f64 == value { value } else { (value / unit).round() * unit };
        stored.rows.scan_packed(
            chunks_from(&matrix.rows.chunks, &slab.map_or(0..matrix.cells(), Slab::own)),
            |_, decoder| decoder.rows(),
            |chunk, rows| {
                for ((features, values), &group) in rows.lines().zip(&assignment.of_cell[chunk.span()]) {
                    for (&j, &value) in features.iter().zip(values) {
                        let (block, place) = (j as usize / BLOCK, j as usize % BLOCK);
                        let counts = &mut blocks[block * groups + group as usize];
                        counts.set(place, counts.get(place) + exact(value));
                    }
                }
                watch.step("summing the counts of each group", chunk.span().end, matrix.cells())
            },
        )?;
        for (piece, first) in blocks.chunks_mut(EXCHANGED).zip((0..).step_by(EXCHANGED)) {
            let mut sums: Vec<Block> = piece.iter().map(Packed::unpack).collect();
            slab.iter().for_each(|slab| slab.team.add_up(sums.as_flattened_mut()));
            for ((counts, sums), at) in piece.iter_mut().zip(sums).zip(first..) {
                for (place, (sum, feature)) in sums.into_iter().zip(at / groups * BLOCK..).enumerate() {
                    let is_measured =
                        feature < matrix.features() && !assignment.is_unmeasured(at % groups, feature);
                    counts.set(place, if is_measured { sum } else { UNMEASURED });
                }
            }
        }
        Ok(Self { groups, blocks })
    }

    /// A feature's count in a group, or [`UNMEASURED`].
    pub fn get(&self, group: usize, feature: usize) -> f64 {
        self.blocks[feature / BLOCK * self.groups + group].get(feature % BLOCK)
    }

    /// Each group's counts of the block of features with this number.
    pub fn of_block(&self, block: usize) -> Vec<Block> {
        self.blocks[block * self.groups..][..self.groups].iter().map(Packed::unpack).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_stays_small_until_a_count_is_large_or_fractional_and_loses_nothing() {
        for (count, is_small) in [(65_534.0, true), (65_535.0, false), (1e12, false), (0.5, false)] {
            let mut block = Packed::ZEROS;
            [7.0, UNMEASURED, count]
                .into_iter()
                .enumerate()
                .for_each(|(place, count)| block.set(place, count));
            assert_eq!(block.unpack()[..4], [7.0, UNMEASURED, count, 0.0]);
            assert_eq!(matches!(block, Packed::Small(_)), is_small);
        }
    }
}
