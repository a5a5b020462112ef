//! What the user calls the topics, and how those names get into tables. The ids k1, k2 and so on always stay.

use std::collections::{BTreeMap, HashMap};

use arrow_array::cast::AsArray;
use topicstream_exchange::factors::{interval_names, parse_topic, topic_id};
use topicstream_exchange::table::{self, Columns};

use super::palette::Colour;

/// The most letters in a name.
pub const LONGEST_NAME: usize = 100;

/// Texts under the topics' ids, as files and objects hold names and colours.
pub type ById = BTreeMap<String, String>;

/// Why some names cannot be used, and the remedy.
pub type Flaw = (String, &'static str);

/// What a topic is called, and its colour.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NamedTopic {
    /// Its number, from 0.
    pub topic: usize,
    /// Its name, if it has been given one.
    pub name: Option<String>,
    /// Such as `#0072b2`.
    pub colour: String,
}

/// The names and colours that the user has chosen. No two topics have one name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TopicNames {
    names: BTreeMap<usize, String>,
    colours: BTreeMap<usize, Colour>,
}

/// Why `name` cannot be that of a topic, if it cannot.
pub fn flaw_of(name: &str) -> Option<Flaw> {
    let (cause, remedy) = if name.chars().count() > LONGEST_NAME {
        (format!("has more than {LONGEST_NAME} letters"), "shorten it")
    } else if name.chars().any(char::is_control) {
        ("has a tab, a line break or another control character".to_owned(), "remove that")
    } else if parse_topic(name).is_some() || name.parse::<f64>().is_ok_and(f64::is_finite) {
        ("would be taken for a topic's id or number".to_owned(), "begin it with a word, or with a capital K")
    } else {
        return None;
    };
    Some((format!("the name {:?} {cause}", name.chars().take(LONGEST_NAME).collect::<String>()), remedy))
}

impl TopicNames {
    /// Takes what [`Self::by_id`] has given, for a fit of `k` topics.
    pub fn from_ids([names, colours]: [&ById; 2], k: usize) -> Result<Self, Flaw> {
        let mut all = Self::default();
        for (id, name) in names {
            all.set_name(all.find(id, k)?, name)?;
        }
        for (id, colour) in colours {
            all.set_colour(all.find(id, k)?, colour)?;
        }
        all.require_distinct().map(|()| all)
    }

    /// The names, and the colours.
    pub fn by_id(&self) -> [ById; 2] {
        [
            self.names.iter().map(|(&topic, name)| (topic_id(topic), name.clone())).collect(),
            self.colours.iter().map(|(&topic, colour)| (topic_id(topic), colour.to_string())).collect(),
        ]
    }

    /// Which of `k` topics has this id, name or number.
    pub fn find(&self, text: &str, k: usize) -> Result<usize, Flaw> {
        let by_name = || self.names.iter().find(|own| own.1 == text).map(|own| *own.0);
        let found = parse_topic(text).or_else(by_name).or_else(|| text.parse::<usize>().ok()?.checked_sub(1));
        let cause = || format!("the fit has the topics k1 to k{k}, and no {text:?}");
        found.filter(|&topic| topic < k).ok_or_else(|| (cause(), "give each topic's id, or its present name"))
    }

    /// An empty name, or the topic's own id, takes its name away.
    pub fn set_name(&mut self, topic: usize, name: &str) -> Result<(), Flaw> {
        self.names.remove(&topic);
        if !name.is_empty() && name != topic_id(topic) {
            flaw_of(name).map_or(Ok(()), Err)?;
            self.names.insert(topic, name.to_owned());
        }
        Ok(())
    }

    /// An empty text gives the topic its usual colour.
    pub fn set_colour(&mut self, topic: usize, text: &str) -> Result<(), Flaw> {
        let usual = Colour::of_topic(topic);
        let colour = if text.is_empty() { Some(usual) } else { Colour::parse(text) };
        match colour.ok_or_else(|| (format!("{text:?} is no colour"), "write colours like #0072b2"))? {
            colour if colour == usual => self.colours.remove(&topic),
            colour => self.colours.insert(topic, colour),
        };
        Ok(())
    }

    /// A name becomes that of a column, in which a slash turns into an underscore.
    pub fn require_distinct(&self) -> Result<(), Flaw> {
        let mut seen = HashMap::new();
        for (&topic, name) in &self.names {
            if let Some(other) = seen.insert(name.replace('/', "_"), topic) {
                let cause =
                    format!("{} and {} would both be called {name:?}", topic_id(other), topic_id(topic));
                return Err((cause, "tell them apart, for example by a top gene"));
            }
        }
        Ok(())
    }

    /// How many topics have a name.
    pub fn count(&self) -> usize {
        self.names.len()
    }

    pub fn has_names(&self) -> bool {
        !self.names.is_empty()
    }

    pub fn name(&self, topic: usize) -> Option<&str> {
        self.names.get(&topic).map(String::as_str)
    }

    /// The name, or else the id.
    pub fn label(&self, topic: usize) -> String {
        self.name(topic).map_or_else(|| topic_id(topic), str::to_owned)
    }

    /// The id, followed by any name.
    pub fn heading(&self, topic: usize) -> String {
        self.name(topic).map_or_else(|| topic_id(topic), |name| format!("{} {name}", topic_id(topic)))
    }

    pub fn colour(&self, topic: usize) -> Colour {
        self.colours.get(&topic).copied().unwrap_or_else(|| Colour::of_topic(topic))
    }

    /// Each of `k` topics.
    pub fn list(&self, k: usize) -> Vec<NamedTopic> {
        let named = |topic| NamedTopic {
            topic,
            name: self.name(topic).map(str::to_owned),
            colour: self.colour(topic).to_string(),
        };
        (0..k).map(named).collect()
    }

    /// For a table whose first column has the topics' ids: `topic_name` follows that.
    pub fn beside_ids(&self, mut columns: Columns) -> Columns {
        if self.has_names() {
            let label = |id: Option<&str>| {
                id.and_then(parse_topic).map(|topic| self.label(topic)).unwrap_or_default()
            };
            let labels = table::texts(columns[0].1.as_string::<i32>().iter().map(label));
            columns.insert(1, ("topic_name".to_owned(), labels));
        }
        columns
    }

    /// For L, F, H or W, which are read as a whole: each topic's column gets its [heading](Self::heading).
    pub fn as_headings(&self, mut columns: Columns) -> Columns {
        for (id, _) in &mut columns {
            parse_topic(id).inspect(|&topic| *id = self.heading(topic));
        }
        columns
    }

    /// For any other table with columns for each topic: it ends with those again, under the names.
    pub fn with_copies(&self, mut columns: Columns) -> Columns {
        for (&topic, name) in &self.names {
            let id = topic_id(topic);
            for original in [id.clone()].into_iter().chain(interval_names(topic)) {
                let Some((_, values)) = columns.iter().find(|own| own.0 == original).cloned() else {
                    continue;
                };
                let mut copy = original.replacen(&id, name, 1);
                while columns.iter().any(|own| own.0 == copy) {
                    copy += &format!(" ({id})");
                }
                columns.push((copy, values));
            }
        }
        columns
    }
}

/// The table of some `topics`, which `name` reads again.
pub fn columns(topics: &[NamedTopic]) -> Columns {
    table::named([
        ("topic", table::texts(topics.iter().map(|own| topic_id(own.topic)))),
        ("name", table::texts(topics.iter().map(|own| own.name.as_deref().unwrap_or_default()))),
        ("colour", table::texts(topics.iter().map(|own| &own.colour))),
    ])
}
