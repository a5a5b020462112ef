//! Sentences that refer to options without knowing how a front end spells them.

use std::fmt::{self, Display};

/// An option that a message refers to, and perhaps a value for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OptionName {
    /// What the library calls it, such as `allow_fractional`.
    pub name: &'static str,
    /// The value that the message suggests.
    pub value: Option<String>,
}

/// Refers to the option that the library calls `name`.
pub fn option(name: &'static str) -> OptionName {
    OptionName { name, value: None }
}

impl OptionName {
    /// Suggests a value.
    #[doc(hidden)]
    #[must_use]
    pub fn set_to(self, value: impl Display) -> Self {
        Self { value: Some(value.to_string()), ..self }
    }
}

impl Display for OptionName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.value {
            Some(value) => write!(out, "`{} = {value}`", self.name),
            None => write!(out, "`{}`", self.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(String),
    Option(OptionName),
}

/// Text with references to options in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message(Vec<Piece>);

/// Joins text, options and other messages: `message!["choose one with ", option("genome")]`.
#[macro_export]
macro_rules! message {
    ($($piece:expr),+ $(,)?) => { $crate::Message::default()$(.and($piece))+ };
}

impl Message {
    /// Appends more.
    #[doc(hidden)]
    #[must_use]
    pub fn and(mut self, more: impl Into<Self>) -> Self {
        self.0.extend(more.into().0);
        self
    }

    pub(crate) fn map_text(self, change: impl Fn(&str) -> String) -> Self {
        let piece = |piece| if let Piece::Text(text) = &piece { Piece::Text(change(text)) } else { piece };
        Self(self.0.into_iter().map(piece).collect())
    }

    /// The text, with each option as `spell` writes it.
    pub fn spelled(&self, spell: impl Fn(&OptionName) -> String) -> String {
        let text = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Option(option) => spell(option),
        };
        self.0.iter().map(text).collect()
    }
}

impl Display for Message {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.spelled(OptionName::to_string))
    }
}

impl From<String> for Message {
    fn from(text: String) -> Self {
        Self(vec![Piece::Text(text)])
    }
}

impl From<&str> for Message {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<OptionName> for Message {
    fn from(option: OptionName) -> Self {
        Self(vec![Piece::Option(option)])
    }
}

/// The first few of `items`, quoted, for a message.
pub fn listing<S: AsRef<str>>(items: impl IntoIterator<Item = S>) -> String {
    const SHOWN: usize = 12;
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(SHOWN).map(|item| format!("{:?}", item.as_ref())).collect();
    match items.count() {
        _ if shown.is_empty() => "none".to_owned(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
