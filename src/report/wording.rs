//! How names and numbers are written, in figures and tables alike.

use std::fmt::Display;

use crate::run::Summary;

/// Whether it is none of the control characters that XML cannot hold.
pub fn is_printable(letter: &char) -> bool {
    !letter.is_control() && !['\u{fffe}', '\u{ffff}'].contains(letter)
}

/// A name in at most this many `letters`, all printable.
pub fn shortened(name: &str, letters: usize) -> String {
    let printable = name.chars().map(|c| if is_printable(&c) { c } else { ' ' });
    if name.chars().count() > letters {
        printable.take(letters - 1).chain(['…']).collect()
    } else {
        printable.collect()
    }
}

/// The name of a feature or a group as a label. A peak's fits.
pub fn label(name: &str) -> String {
    shortened(name, 28)
}

/// A topic's id, and its name or else that of any gene set which guides it.
pub fn topic(topic: usize, summary: &Summary) -> String {
    let set = summary.gene_set_of(topic).filter(|_| summary.names().name(topic).is_none());
    summary.names().heading(topic) + &set.map_or(String::new(), |set| format!(" {set}"))
}

/// A number, or a phrase that has some, with commas between the thousands.
pub fn separated(numbers: impl Display) -> String {
    let text = numbers.to_string();
    let (mut separated, mut is_fraction) = (String::new(), false);
    for (at, letter) in text.char_indices() {
        separated.push(letter);
        is_fraction = letter == '.' || (is_fraction && letter.is_ascii_digit());
        let digits = text[at..].bytes().take_while(u8::is_ascii_digit).count();
        separated.extend((digits > 1 && digits % 3 == 1 && !is_fraction).then_some(','));
    }
    separated
}

/// A share, with a decimal if it is small.
pub fn percent(share: f64) -> String {
    format!("{:.*}%", usize::from(share < 0.0995), 100.0 * share)
}

/// A number with one decimal, and without a sign if that makes it zero.
pub fn tenths(value: impl Into<f64>) -> String {
    format!("{:.1}", value.into()).replace("-0.0", "0.0")
}

/// An error rate. Models are not exact enough to tell smaller ones apart.
pub fn rate(value: f64) -> String {
    match value {
        ..1e-10 => "<1e-10".to_owned(),
        ..0.00095 => format!("{value:.0e}"),
        _ => format!("{value:.3}"),
    }
}

/// A message, with a capital and a full stop.
pub fn sentence(message: &str) -> String {
    let mut letters = message.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_whole_thousands_are_separated() {
        assert_eq!(super::separated("-50663598.1234 of 999 and 1000"), "-50,663,598.1234 of 999 and 1,000");
    }
}
