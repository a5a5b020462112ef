//! Least squares for some coefficients of interest, with others allowed for.

use nalgebra::{DMatrix, DVector};

use crate::analysis::statistics::invert;

/// A column depends on earlier ones if they leave less than this share of its length.
const INDEPENDENT: f64 = 1e-8;

/// Why a design cannot be tested.
pub enum Flaw {
    Confounded,
    Saturated,
}

pub struct LinearModel {
    /// An orthonormal basis of all the columns.
    basis: Vec<DVector<f64>>,
    /// The columns of interest without what the others explain, and the inverse of their Gram matrix.
    own: DMatrix<f64>,
    inverse: DMatrix<f64>,
    pub freedom: usize,
}

fn residual(basis: &[DVector<f64>], mut column: DVector<f64>) -> DVector<f64> {
    // The second round removes what rounding has left.
    basis.iter().chain(basis).for_each(|direction| column.axpy(-direction.dot(&column), direction, 1.0));
    column
}

/// The direction that `column` adds to `basis`, if any.
fn new_direction(basis: &[DVector<f64>], column: &DVector<f64>) -> Option<DVector<f64>> {
    residual(basis, column.clone()).try_normalize(INDEPENDENT * column.norm())
}

impl LinearModel {
    /// `nuisances` may depend on each other, and must span the constant.
    pub fn new(nuisances: impl Iterator<Item = Vec<f64>>, of_interest: Vec<Vec<f64>>) -> Result<Self, Flaw> {
        let mut basis = Vec::new();
        nuisances.for_each(|column| basis.extend(new_direction(&basis, &column.into())));
        let columns: Vec<DVector<f64>> = of_interest.into_iter().map(DVector::from).collect();
        let own = DMatrix::from_columns(
            &columns.iter().map(|column| residual(&basis, column.clone())).collect::<Vec<_>>(),
        );
        for column in &columns {
            basis.push(new_direction(&basis, column).ok_or(Flaw::Confounded)?);
        }
        let freedom =
            own.nrows().checked_sub(basis.len()).filter(|&freedom| freedom > 0).ok_or(Flaw::Saturated)?;
        Ok(Self { inverse: invert(own.tr_mul(&own)), basis, own, freedom })
    }

    /// Each coefficient of interest, and its standard error.
    pub fn fit(&self, values: Vec<f64>) -> Vec<(f64, f64)> {
        let values = DVector::from(values);
        let coefficients = &self.inverse * self.own.tr_mul(&values);
        let variance = residual(&self.basis, values).norm_squared() / self.freedom as f64;
        coefficients
            .iter()
            .zip(&self.inverse.diagonal())
            .map(|(&coefficient, scale)| (coefficient, (variance * scale).sqrt()))
            .collect()
    }
}
