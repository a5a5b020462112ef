//! How the cells and the passes of a fit are divided among the ranks of a team.
//!
//! Where columns are tiled, each rank owns a *slab* of the cells: it alone holds their rows of H, and
//! reads their chunks. A smaller matrix, or a subsample, has its factors whole on every rank. Each rank
//! then solves a portion of the lines in a pass, and passes their rows to the others.

use std::ops::Range;
use std::sync::Arc;

use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;

use super::team::Team;

/// The most tiles in a stripe. Adding up the stripes' sums is serial, so they should not be small; with
/// more tiles, a dense gene would keep one thread busy for too long.
pub const TILES_PER_STRIPE: usize = 8;

/// How tiles are grouped into *stripes*. One thread sums a column over a stripe, and the stripes' sums
/// are added in order, so this fixes the rounding. Ranks own whole stripes.
#[derive(Clone, Copy)]
pub enum Striping {
    /// Full stripes, and then the rest. Schedules use this, so it never changes.
    Full,
    /// Equal stripes, in a multiple of four, which a few ranks can share evenly.
    Even,
}

impl Striping {
    /// The tiles of each stripe.
    pub fn of(self, tiles: usize) -> Vec<Range<usize>> {
        let fewest = tiles.div_ceil(TILES_PER_STRIPE);
        let even = fewest.next_multiple_of(4).min(tiles);
        match self {
            Self::Full => {
                (0..fewest).map(|at| at * TILES_PER_STRIPE..tiles.min((at + 1) * TILES_PER_STRIPE)).collect()
            }
            Self::Even => (0..even).map(|at| at * tiles / even..(at + 1) * tiles / even).collect(),
        }
    }

    /// The cells of each stripe of `matrix`.
    pub fn cells(self, matrix: &Matrix) -> Vec<Range<usize>> {
        let tile = |number: usize| matrix.columns.chunks[number].across();
        let stripes = self.of(matrix.columns.tiles());
        stripes.iter().map(|tiles| tile(tiles.start).start..tile(tiles.end - 1).end).collect()
    }
}

/// The cells of one rank.
pub struct Slab {
    pub team: Team,
    /// The number of all cells.
    pub cells: usize,
    /// The cells that each rank owns, without the last ranks if those own none.
    pub owned: Vec<Range<usize>>,
    /// The numbers of this rank's stripes.
    pub stripes: Range<usize>,
    /// The cells whose rows of H it holds. Row chunks, and the blocks in which H is summed, cross the
    /// borders of stripes, so it also holds some of its neighbours' cells. It solves them as they do.
    pub held: Range<usize>,
}

/// The numbers of the row chunks that begin among `cells`.
pub fn chunks_from(chunks: &[Chunk], cells: &Range<usize>) -> Range<usize> {
    let first_from = |cell: usize| chunks.partition_point(|chunk| chunk.span().start < cell);
    first_from(cells.start)..first_from(cells.end)
}

impl Slab {
    /// `blocks` are the numbers of rows in the blocks in which H is summed.
    fn new(team: &Team, matrix: &Matrix, striping: Striping, blocks: &[usize]) -> Self {
        let cells = matrix.cells();
        let rows = &matrix.rows.chunks;
        let stripes = striping.cells(matrix);
        let weight = |stripe: usize| rows[chunks_from(rows, &stripes[stripe])].iter().map(Chunk::work).sum();
        let portions = team.portions(0..stripes.len(), weight);
        let taken = portions.iter().filter(|portion| !portion.is_empty());
        let owned: Vec<_> = taken.map(|own| stripes[own.start].start..stripes[own.end - 1].end).collect();
        let chunk_at = |cell: usize| rows[rows.partition_point(|chunk| chunk.span().end <= cell)].span();
        let held = owned.get(team.rank()).map_or(cells..cells, |own| {
            let reach =
                blocks.iter().fold(own.end, |reach, &block| reach.max(own.end.next_multiple_of(block)));
            chunk_at(own.start).start..chunk_at(reach.min(cells) - 1).end
        });
        Self { team: team.clone(), cells, owned, stripes: portions[team.rank()].clone(), held }
    }

    /// The slab of a lone process that holds none of the cells.
    pub fn empty(cells: usize) -> Self {
        Self { team: Team::ALONE, cells, owned: Vec::new(), stripes: 0..0, held: cells..cells }
    }

    /// The cells that this rank owns. What begins among them, it counts in sums.
    pub fn own(&self) -> Range<usize> {
        self.owned.get(self.team.rank()).cloned().unwrap_or(self.cells..self.cells)
    }
}

/// The division of one fit.
pub struct Sharing {
    pub team: Team,
    pub striping: Striping,
    /// `None` if this process holds all of H.
    pub slab: Option<Arc<Slab>>,
}

/// For work that one process does by itself.
pub static ALONE: Sharing = Sharing { team: Team::ALONE, striping: Striping::Full, slab: None };

impl Sharing {
    /// `blocks` are the numbers of rows in the blocks in which H is summed.
    pub fn new(team: &Team, matrix: &Matrix, striping: Striping, blocks: &[usize]) -> Self {
        let has_slabs = !team.is_alone() && matrix.columns.tiles() > 1;
        let slab = has_slabs.then(|| Arc::new(Slab::new(team, matrix, striping, blocks)));
        Self { team: team.clone(), striping, slab }
    }

    /// This rank's slab, if `matrix` has all the cells and is no subsample.
    pub fn slab_of(&self, matrix: &Matrix) -> Option<&Arc<Slab>> {
        self.slab.as_ref().filter(|slab| slab.cells == matrix.cells())
    }
}
