//! The types that options have, and how each is read from text.

use std::ffi::OsStr;
use std::path::PathBuf;

use topicstream_exchange::convert::Join;
use topicstream_exchange::read::Orientation;
use topicstream_store::Error;

use crate::analysis::export::ExportFormat;
use crate::analysis::scaled_programs::ProgramScale;
use crate::run::schedule::Schedule;
use crate::run::{Precision, PriorShape, Weights};

/// A value, or else what to give instead.
pub type Parsed<T> = Result<T, String>;

/// What a front end takes for an option.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Kind {
    /// It is on or off.
    Switch,
    WholeNumber,
    Number,
    Text,
    Path,
    NumberOrPath,
    /// A number, or text with a unit.
    Quantity,
    /// One of these words.
    Choice(&'static [&'static str]),
}

/// One value of an option.
pub trait Value: Sized {
    const KIND: Kind;

    fn parse(text: &OsStr) -> Parsed<Self>;
    fn text(&self) -> String;
}

/// Where an option keeps its values.
pub trait Field {
    const KIND: Kind;
    const IS_LIST: bool = false;

    /// Sets the value, or adds one to a list.
    fn set(&mut self, text: &OsStr) -> Parsed<()>;
    fn texts(&self) -> Vec<String>;
}

impl<V: Value> Field for V {
    const KIND: Kind = V::KIND;

    fn set(&mut self, text: &OsStr) -> Parsed<()> {
        V::parse(text).map(|value| *self = value)
    }

    fn texts(&self) -> Vec<String> {
        vec![self.text()]
    }
}

impl<V: Value> Field for Option<V> {
    const KIND: Kind = V::KIND;

    fn set(&mut self, text: &OsStr) -> Parsed<()> {
        V::parse(text).map(|value| *self = Some(value))
    }

    fn texts(&self) -> Vec<String> {
        self.iter().map(V::text).collect()
    }
}

impl<V: Value> Field for Vec<V> {
    const KIND: Kind = V::KIND;
    const IS_LIST: bool = true;

    fn set(&mut self, text: &OsStr) -> Parsed<()> {
        V::parse(text).map(|value| self.push(value))
    }

    fn texts(&self) -> Vec<String> {
        self.iter().map(V::text).collect()
    }
}

impl Field for bool {
    const KIND: Kind = Kind::Switch;

    fn set(&mut self, _: &OsStr) -> Parsed<()> {
        *self = true;
        Ok(())
    }

    fn texts(&self) -> Vec<String> {
        self.then(String::new).into_iter().collect()
    }
}

pub fn unicode(text: &OsStr) -> Parsed<&str> {
    text.to_str().ok_or("give text in UTF-8".to_owned())
}

macro_rules! numbers {
    ($($type:ty: $kind:ident, $remedy:expr;)+) => {$(
        impl Value for $type {
            const KIND: Kind = Kind::$kind;

            fn parse(text: &OsStr) -> Parsed<Self> {
                unicode(text)?.trim().parse().map_err(|_| $remedy.to_owned())
            }

            fn text(&self) -> String {
                self.to_string()
            }
        }
    )+};
}

numbers! {
    u32: WholeNumber, "give a whole number that is not negative, and below 2^32";
    u64: WholeNumber, "give a whole number that is not negative";
    usize: WholeNumber, "give a whole number that is not negative";
    f64: Number, "give a number";
}

/// Makes an enum a [`Value`] that is written as one of some words.
macro_rules! choices {
    ($type:ty: $($word:literal => $variant:ident),+) => {
        impl Value for $type {
            const KIND: Kind = Kind::Choice(&[$($word),+]);

            fn parse(text: &OsStr) -> Parsed<Self> {
                match text.to_str() {
                    $(Some($word) => Ok(Self::$variant),)+
                    _ => Err(format!("give one of {:?}", [$($word),+])),
                }
            }

            fn text(&self) -> String {
                let words = [$((Self::$variant, $word)),+];
                words.iter().filter(|word| word.0 == *self).map(|word| word.1).collect()
            }
        }
    };
}

/// A start that topicstream makes by itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Init {
    Spectral,
    Random,
}

choices!(Init: "spectral" => Spectral, "random" => Random);
choices!(Precision: "f32" => F32, "f64" => F64);
choices!(Join: "union" => Union, "intersection" => Intersection);
choices!(Orientation: "cells-by-features" => CellsByFeatures, "features-by-cells" => FeaturesByCells);
choices!(ExportFormat: "h5ad" => H5ad, "csv" => Csv, "tsv" => Tsv, "cnmf" => Cnmf, "bed" => Bed);
choices!(ProgramScale: "counts" => Counts, "variance" => Variance);

impl Value for String {
    const KIND: Kind = Kind::Text;

    fn parse(text: &OsStr) -> Parsed<Self> {
        unicode(text).map(str::to_owned)
    }

    fn text(&self) -> String {
        self.clone()
    }
}

impl Value for PathBuf {
    const KIND: Kind = Kind::Path;

    fn parse(text: &OsStr) -> Parsed<Self> {
        if text.is_empty() { Err("give a path".to_owned()) } else { Ok(text.into()) }
    }

    fn text(&self) -> String {
        self.display().to_string()
    }
}

impl Value for Schedule {
    const KIND: Kind = Kind::Text;

    fn parse(text: &OsStr) -> Parsed<Self> {
        unicode(text)?.parse().map_err(|error| match error {
            Error::Setting { cause, remedy, .. } => format!("{cause}; {remedy}"),
            other => other.to_string(),
        })
    }

    fn text(&self) -> String {
        self.to_string()
    }
}

impl Value for PriorShape {
    const KIND: Kind = Kind::NumberOrPath;

    fn parse(text: &OsStr) -> Parsed<Self> {
        f64::parse(text).map(Self::Constant).or_else(|_| PathBuf::parse(text).map(Self::Table))
    }

    fn text(&self) -> String {
        match self {
            Self::Constant(shape) => shape.text(),
            Self::Table(path) => path.text(),
        }
    }
}

impl Value for Weights {
    const KIND: Kind = Kind::Path;

    fn parse(text: &OsStr) -> Parsed<Self> {
        if text == Self::BALANCED { Ok(Self::Balanced) } else { PathBuf::parse(text).map(Self::Table) }
    }

    fn text(&self) -> String {
        self.table().map_or(Self::BALANCED.to_owned(), |path| path.display().to_string())
    }
}
