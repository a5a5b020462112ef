//! The flags that say how inputs become a store.

use std::path::PathBuf;

use clap::Args;

use super::flags::Flags;
use crate::commands::{Counts, Input, Recipe};

#[derive(Args)]
pub struct RecipeArgs {
    /// The input is the R package's temporary copy of an object
    #[arg(long, hide = true)]
    staged: bool,
    #[command(flatten)]
    recipe: Flags<Recipe>,
}

/// The counts at `paths`, or in the one that the R package has staged.
pub fn counts(mut paths: Vec<PathBuf>, is_staged: bool) -> Counts<'static> {
    if is_staged { Counts::Staged(paths.swap_remove(0)) } else { Counts::Paths(paths) }
}

impl RecipeArgs {
    pub fn recipe(self) -> Recipe {
        self.recipe.0
    }

    /// The input made of `paths`, whose store is to be kept at `store`.
    pub fn input(self, paths: Vec<PathBuf>, store: Option<PathBuf>) -> Input<'static> {
        Input { counts: counts(paths, self.staged), recipe: self.recipe(), store }
    }
}
