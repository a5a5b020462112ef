//! One topic of one source.

pub struct Topic {
    pub source: usize,
    pub name: String,
    /// Its share of its source's counts.
    pub share: f64,
    /// These sum to 1.
    pub frequencies: Vec<f64>,
}
