//! Fits a matrix that has been converted: passes, iterations and the search. No other tool's format is known here.

pub mod balance;
pub mod guide;
mod pipeline;
pub mod random;
pub mod search;
pub mod solver;
pub mod terms;
#[cfg(test)]
mod test_counts;
