//! Makes flags of the library's options.

use std::ffi::OsString;

use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, ValueHint};

use crate::commands::options::{About, Kind, Options};

/// The flags of a group of options, to be flattened into a command's arguments.
pub struct Flags<O>(pub O);

/// The flag of the option at this `place` among those of `O`.
fn flag<O: Options + 'static>(place: usize, about: About) -> Arg {
    let default = about.default.map(|default| format!(" [default: {default}]")).unwrap_or_default();
    let excluded: Vec<String> =
        about.excludes.iter().map(|name| format!("--{}", name.replace('_', "-"))).collect();
    let exclusion =
        if excluded.is_empty() { String::new() } else { format!(" Not with {}.", excluded.join(", ")) };
    let flag = Arg::new(about.name)
        .long(about.flag)
        .short(about.letter)
        .help(format!("{}{default}", about.summary))
        .long_help(format!("{}. {}{exclusion}{default}", about.summary, about.detail))
        .help_heading(about.heading)
        .hide(about.summary.is_empty())
        .required(about.is_required)
        .conflicts_with_all(about.excludes);
    let flag = about.needs.into_iter().fold(flag, Arg::requires);
    // Trying a value at once lets clap report a wrong one as wrong usage.
    let try_out = move |text: OsString| O::blank().definitions()[place].set(&text).map(|()| text);
    let flag = match about.kind {
        Kind::Switch => return flag.action(ArgAction::SetTrue),
        Kind::Choice(words) => flag.value_parser(PossibleValuesParser::new(words)),
        Kind::Path => {
            flag.value_parser(OsStringValueParser::new().try_map(try_out)).value_hint(ValueHint::AnyPath)
        }
        _ => flag.value_parser(OsStringValueParser::new().try_map(try_out)),
    };
    flag.value_name(about.value_name)
        .action(if about.is_list { ArgAction::Append } else { ArgAction::Set })
        .value_delimiter(about.has_commas.then_some(','))
}

impl<O: Options + 'static> Args for Flags<O> {
    fn augment_args(command: Command) -> Command {
        command.args(O::abouts().into_iter().enumerate().map(|(place, about)| flag::<O>(place, about)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<O: Options> FromArgMatches for Flags<O> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self(O::blank());
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for mut own in self.0.definitions() {
            let name = own.about.name;
            if own.about.kind != Kind::Switch || matches.get_flag(name) {
                let outcome = matches.get_raw(name).into_iter().flatten().try_for_each(|text| own.set(text));
                outcome.map_err(|remedy| clap::Error::raw(ErrorKind::InvalidValue, remedy))?;
            }
        }
        Ok(())
    }
}
