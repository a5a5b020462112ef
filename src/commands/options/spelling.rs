//! Spells the options that the library's messages refer to, as each front end writes them.

use topicstream_exchange::convert::Recipe;
use topicstream_store::OptionName;

use super::analysis::ReportRequest;
use super::definition::{About, Options};
use super::fitting::FitRequest;
use super::limits::Limits;
use super::value::Kind;
use crate::commands::{
    CompareOptions, ContrastOptions, DescribeOptions, EnrichOptions, ExportOptions, IntervalsOptions,
    MarkersOptions, ProjectOptions, RestoreOptions, ResumeOptions, SelectKOptions, SimulateOptions,
    SuggestOptions, UpdateOptions,
};

/// The options of all the commands. Those of one name have the same flag.
pub fn all_abouts() -> Vec<About> {
    [
        FitRequest::abouts(),
        Recipe::abouts(),
        Limits::abouts(),
        UpdateOptions::abouts(),
        ResumeOptions::abouts(),
        SelectKOptions::abouts(),
        ProjectOptions::abouts(),
        IntervalsOptions::abouts(),
        MarkersOptions::abouts(),
        DescribeOptions::abouts(),
        SuggestOptions::abouts(),
        EnrichOptions::abouts(),
        ContrastOptions::abouts(),
        CompareOptions::abouts(),
        ReportRequest::abouts(),
        ExportOptions::abouts(),
        RestoreOptions::abouts(),
        SimulateOptions::abouts(),
    ]
    .concat()
}

/// What is said of an option, with any value that the message suggests as users write it.
struct Reference {
    name: &'static str,
    about: Option<About>,
    value: Option<String>,
}

impl Reference {
    fn to(option: &OptionName) -> Self {
        let name = if option.name == "start" { "init" } else { option.name };
        let about = all_abouts().into_iter().find(|about| about.name == name);
        // The library names a choice by its variant, such as `CellsByFeatures`.
        let word = |variant: &String| match about.as_ref()?.kind {
            Kind::Choice(words) => {
                words.iter().find(|word| word.replace('-', "").eq_ignore_ascii_case(variant))
            }
            _ => None,
        };
        let value =
            option.value.as_ref().map(|value| word(value).map_or(value.clone(), |word| (*word).to_owned()));
        Self { name, about, value }
    }
}

/// The flag, with its value if the message suggests one.
pub fn as_flag(option: &OptionName) -> String {
    let Reference { name, about, value } = Reference::to(option);
    let flag = match (name, about) {
        ("existing", _) => return "--force".to_owned(),
        ("share", _) => "--task".to_owned(),
        (_, Some(About { letter: Some(letter), .. })) => format!("-{letter}"),
        (_, about) => format!("--{}", about.map_or(name.replace('_', "-"), |about| about.flag)),
    };
    value.map_or(flag.clone(), |value| format!("{flag} {value}"))
}

/// The argument, with its value if the message suggests one.
pub fn as_python_argument(option: &OptionName) -> String {
    match Reference::to(option) {
        Reference { name: "existing", .. } => "`force=True`".to_owned(),
        Reference { name, about: Some(About { kind: Kind::Switch, .. }), .. } => format!("`{name}=True`"),
        Reference { name, value: Some(value), .. } => format!("`{name}={value:?}`"),
        Reference { name, .. } => format!("`{name}`"),
    }
}
