//! Spells the library's options as flags.

use crate::OptionName;

/// `CellsByFeatures` becomes `cells-by-features`.
fn kebab_case(variant: &str) -> String {
    let letter = |(at, letter): (usize, char)| {
        format!("{}{}", if at > 0 && letter.is_uppercase() { "-" } else { "" }, letter.to_lowercase())
    };
    variant.char_indices().map(letter).collect()
}

/// The flag, with its value if the message suggests one.
pub fn spell(option: &OptionName) -> String {
    let flag = match option.name {
        "existing" => return "--force".to_owned(),
        "k" => "-k".to_owned(),
        "start" => "--init".to_owned(),
        "share" => "--task".to_owned(),
        "drop_patterns" => "--drop-pattern".to_owned(),
        "numeric_covariates" => "--numeric-covariate".to_owned(),
        "sample_columns" => "--sample-column".to_owned(),
        "annotation_columns" => "--annotation-column".to_owned(),
        "feature_types" => "--feature-type".to_owned(),
        name => format!("--{}", name.replace('_', "-")),
    };
    match &option.value {
        Some(variant) if ["orientation", "join", "start", "precision"].contains(&option.name) => {
            format!("{flag} {}", kebab_case(variant))
        }
        Some(value) => format!("{flag} {value}"),
        None => flag,
    }
}
