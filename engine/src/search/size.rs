//! How large the stand-ins are, and the memory that a search on them takes.

/// The most optima that are kept between rounds.
pub const OPTIMA: usize = 10;

/// The fine stand-in has this many times the entries of the coarse one, and at most so many times its
/// rows or its columns. Summing features hides the topics that change many of them a little: with 256 columns, the best
/// optimum of 200,000 cells grown from the AML data is no optimum of the stand-in.
const FINER: usize = 9;
const MOST_FINER_SIDE: usize = 6;
/// The coarse stand-in has at most one entry for this many nonzeros, or it would not be worth its while.
const NONZEROS_PER_ENTRY: f64 = 20.0;

/// The rows and columns of a stand-in.
#[derive(Clone, Copy)]
pub struct Shape {
    pub rows: usize,
    pub columns: usize,
}

impl Shape {
    pub fn entries(self) -> usize {
        self.rows * self.columns
    }
}

/// How large the stand-ins are at most.
#[derive(Clone, Copy)]
pub struct Size {
    pub coarse: Shape,
    pub fine: Shape,
    /// The spectral directions in which cells and features are compared.
    pub dimensions: usize,
}

impl Size {
    /// For a pilot of this shape, from a matrix with this many `nonzeros`.
    pub fn of(cells: usize, features: usize, k: usize, nonzeros: f64) -> Self {
        let rows = (24 * k).clamp(128, (4 * k).max(1024)).min(cells);
        let columns = (12 * k + 16).clamp(96, (3 * k).max(512)).min(features);
        let scale = (nonzeros / NONZEROS_PER_ENTRY / (rows * columns) as f64).sqrt().min(1.0);
        // However small it is made, it must have room for the topics.
        let shrunk = |side: usize| ((side as f64 * scale) as usize).max(3 * k + 16).min(side);
        let coarse = Shape { rows: shrunk(rows), columns: shrunk(columns) };
        // Summing features hides the topics that change many of them a little, so columns come first.
        let columns = (MOST_FINER_SIDE * coarse.columns).min(features);
        let rows = (FINER * coarse.entries() / columns).min(MOST_FINER_SIDE * coarse.rows).min(cells);
        Self { coarse, fine: Shape { rows, columns }, dimensions: (2 * k).clamp(16, 64).next_multiple_of(4) }
    }

    /// The memory for the stand-ins of a pilot with this many cells and features, for making them, and for a round that
    /// finds this many `optima`.
    pub fn shared_bytes(self, lines: usize, k: usize, optima: usize) -> usize {
        let Self { coarse, fine, dimensions } = self;
        12 * (coarse.entries() + fine.entries())
            + lines * (8 * dimensions + 32)
            + self.optima_bytes(lines, k)
            + 4 * (OPTIMA + optima) * (fine.rows + 2 * fine.columns) * k
    }

    /// The memory for the optima, and for the column of each of the `features`, also as a checkpoint's text. The held
    /// topics and pseudo-counts of a stand-in take less than one more optimum.
    pub fn optima_bytes(self, features: usize, k: usize) -> usize {
        // Comparing them takes each one's topics again, in double precision.
        4 * (OPTIMA + 1) * (self.fine.rows + 5 * self.fine.columns) * k + 64 * features
    }

    /// The memory that a trial takes, or carrying a fit from one stand-in to the other.
    pub fn bytes_per_trial(self, lines: usize, k: usize) -> usize {
        let Shape { rows, columns } = self.fine;
        // A trial has up to twice the topics.
        4 * (2 * k + 4) * 8 * (rows + columns) + 4 * k * lines + 64 * (2 * k + 16).pow(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fine_stand_in_gets_columns_first_and_rows_if_features_run_out() {
        let fine = |features| Size::of(10_000, features, 20, 1e8).fine;
        assert_eq!(
            [fine(30_000), fine(384)].map(|shape| (shape.rows, shape.columns)),
            [(720, 1536), (2880, 384)]
        );
    }

    #[test]
    fn the_fine_stand_in_is_never_the_smaller() {
        for (cells, features, k, nonzeros) in
            [(41, 16_773, 3, 6e5), (4, 4, 2, 9.0), (900, 50, 25, 1e3), (1 << 20, 9000, 999, 1e9)]
        {
            let Size { coarse, fine, .. } = Size::of(cells, features, k, nonzeros);
            assert!(
                (coarse.rows..=cells).contains(&fine.rows)
                    && (coarse.columns..=features).contains(&fine.columns)
            );
        }
    }
}
