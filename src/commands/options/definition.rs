//! What the definition of an option holds, and the checks that follow from it.

use std::ffi::OsStr;
use std::fmt::Display;
use std::ops::RangeInclusive;

use topicstream_store::{Error, Result, message, option};

use super::value::{Field, Kind, Parsed, Value, unicode};

/// All that is said of an option.
#[derive(Clone)]
pub struct About {
    /// What the library's messages and Python call it.
    pub name: &'static str,
    /// Without its dashes. R's name is this, with `_` for `-`.
    pub flag: String,
    /// The flag of one letter, if it has one.
    pub letter: Option<char>,
    /// What the help calls its value.
    pub value_name: &'static str,
    /// What it takes.
    pub kind: Kind,
    /// Whether it takes several values.
    pub is_list: bool,
    /// Whether one flag may hold several, with commas between them.
    pub has_commas: bool,
    /// Whether it must be given.
    pub is_required: bool,
    /// The part of the help that it is listed in, if not among the command's own.
    pub heading: Option<&'static str>,
    /// One line, without a full stop. An option that only the bindings use has none.
    pub summary: &'static str,
    /// The sentences that the long help adds.
    pub detail: &'static str,
    /// What happens without it.
    pub default: Option<String>,
    /// Another option that it makes no sense without.
    pub needs: Option<&'static str>,
    /// Those that it cannot be combined with.
    pub excludes: &'static [&'static str],
}

/// The numbers that an option takes, and those in words.
type Bounds = (RangeInclusive<f64>, String);
type Setter<'a> = Box<dyn FnMut(&OsStr) -> Parsed<()> + 'a>;

/// An option, tied to the field that holds it.
pub struct Definition<'a> {
    /// What is said of it.
    pub about: About,
    /// The field's values when this was made.
    values: Vec<String>,
    bounds: Option<Bounds>,
    setter: Setter<'a>,
}

/// Defines the option `name`, whose flag is the same with `-` for `_`.
pub fn define<'a, F: Field>(name: &'static str, field: &'a mut F) -> Definition<'a> {
    let about = About {
        name,
        flag: name.replace('_', "-"),
        letter: None,
        value_name: "",
        kind: F::KIND,
        is_list: F::IS_LIST,
        has_commas: false,
        is_required: false,
        heading: None,
        summary: "",
        detail: "",
        default: None,
        needs: None,
        excludes: &[],
    };
    Definition { about, values: field.texts(), bounds: None, setter: Box::new(|text| field.set(text)) }
}

/// Defines a list of whole numbers, of which `parse` reads any number from one text.
pub fn define_parsed<'a>(
    name: &'static str,
    field: &'a mut Vec<usize>,
    kind: Kind,
    parse: fn(&str) -> Parsed<Vec<usize>>,
) -> Definition<'a> {
    let mut copy = field.clone();
    let Definition { about, values, .. } = define(name, &mut copy);
    let setter = Box::new(move |text: &OsStr| parse(unicode(text)?).map(|more| field.extend(more)));
    Definition { about: About { kind, ..about }, values, bounds: None, setter }
}

/// Lists `definitions` under `heading` in the help, unless they have their own.
pub fn under<'a>(heading: &'static str, mut definitions: Vec<Definition<'a>>) -> Vec<Definition<'a>> {
    definitions.iter_mut().for_each(|own| _ = own.about.heading.get_or_insert(heading));
    definitions
}

/// Each of these methods sets the field of [`About`] that it is named after.
impl Definition<'_> {
    pub(super) fn help(mut self, summary: &'static str, detail: &'static str) -> Self {
        (self.about.summary, self.about.detail) = (summary, detail);
        self
    }

    pub(super) fn value_name(mut self, name: &'static str) -> Self {
        self.about.value_name = name;
        self
    }

    pub(super) fn flag(mut self, flag: &str) -> Self {
        self.about.flag = flag.to_owned();
        self
    }

    pub(super) fn letter(mut self, letter: char) -> Self {
        self.about.letter = Some(letter);
        self
    }

    pub(super) fn with_commas(mut self) -> Self {
        self.about.has_commas = true;
        self
    }

    pub(super) fn required(mut self) -> Self {
        self.about.is_required = true;
        self
    }

    pub(super) fn default(mut self, default: impl Display) -> Self {
        self.about.default = Some(default.to_string());
        self
    }

    pub(super) fn needs(mut self, name: &'static str) -> Self {
        self.about.needs = Some(name);
        self
    }

    pub(super) fn excludes(mut self, names: &'static [&'static str]) -> Self {
        self.about.excludes = names;
        self
    }
}

impl Definition<'_> {
    pub(super) fn within(mut self, range: RangeInclusive<f64>, wanted: impl Into<String>) -> Self {
        self.bounds = Some((range, wanted.into()));
        self
    }

    pub(super) fn at_least_one(self) -> Self {
        self.within(1.0..=f64::MAX, "at least 1")
    }

    pub(super) fn not_negative(self) -> Self {
        self.within(0.0..=f64::MAX, "a number that is not negative")
    }

    pub(super) fn one_to(self, most: usize) -> Self {
        self.within(1.0..=most as f64, format!("a whole number from 1 to {most}"))
    }

    fn admit(&self, text: &OsStr) -> Parsed<()> {
        match &self.bounds {
            Some((range, wanted)) if !f64::parse(text).is_ok_and(|value| range.contains(&value)) => {
                Err(format!("give {wanted}"))
            }
            _ => Ok(()),
        }
    }

    /// Sets the field from text, or adds to it if it is a list. Fails with what to give instead.
    pub fn set(&mut self, text: &OsStr) -> Parsed<()> {
        self.admit(text).and_then(|()| (self.setter)(text))
    }
}

/// The options of a command, or a group that several commands share.
pub trait Options: Sized {
    /// The options before any is set. Those that are required hold a placeholder.
    fn blank() -> Self;

    /// The definitions, in the order of the help.
    fn definitions(&mut self) -> Vec<Definition<'_>>;

    /// What is said of each. A value that a blank field has already is its default.
    fn abouts() -> Vec<About> {
        let about = |Definition { mut about, values, .. }: Definition| {
            about.default = about.default.or(values.into_iter().next().filter(|_| !about.is_required));
            about
        };
        Self::blank().definitions().into_iter().map(about).collect()
    }

    /// Refuses values that are out of bounds, and options that cannot be combined.
    fn check(&mut self) -> Result<()> {
        let all = self.definitions();
        let is_given = |name: &str| all.iter().any(|own| own.about.name == name && !own.values.is_empty());
        for own in all.iter().filter(|own| !own.values.is_empty()) {
            let name = option(own.about.name);
            if let Err(remedy) = own.values.iter().try_for_each(|value| own.admit(value.as_ref())) {
                return Err(Error::setting(message![name, " is not valid"], remedy));
            }
            if let Some(other) = own.about.excludes.iter().find(|other| is_given(other)) {
                let cause = message![name, " cannot be combined with ", option(other)];
                return Err(Error::setting(cause, "leave one of them out"));
            }
            if let Some(missing) = own.about.needs.filter(|other| !is_given(other)) {
                return Err(Error::setting(message![name, " needs ", option(missing)], "give both"));
            }
        }
        Ok(())
    }
}
