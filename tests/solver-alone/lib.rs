//! The layers below the run, built without the exchange crate. That this compiles shows that they need
//! no HDF5, and it is small enough to build for another processor.

// Most of these items serve the layers above, which are absent here.
#![allow(dead_code, unused_imports)]

#[path = "../../src/kernels/mod.rs"]
mod kernels;
#[path = "../../src/pipeline.rs"]
mod pipeline;
#[path = "../../src/random.rs"]
mod random;
#[path = "../../src/search/mod.rs"]
mod search;
#[path = "../../src/solver/mod.rs"]
mod solver;
