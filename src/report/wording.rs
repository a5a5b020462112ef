//! How names and numbers are written, in figures and tables alike.

/// Whether it is none of the control characters that XML cannot hold.
pub fn is_printable(letter: &char) -> bool {
    !letter.is_control() && !['\u{fffe}', '\u{ffff}'].contains(letter)
}

/// A name as a label: short and printable.
pub fn label(name: &str) -> String {
    let printable = name.chars().map(|c| if is_printable(&c) { c } else { ' ' });
    if name.chars().count() > 28 { printable.take(27).chain(['…']).collect() } else { printable.collect() }
}

/// An error rate. Models are not exact enough to tell smaller ones apart.
pub fn rate(value: f64) -> String {
    match value {
        ..1e-10 => "<1e-10".to_owned(),
        ..0.001 => format!("{value:.0e}"),
        _ => format!("{value:.3}"),
    }
}

/// A message, with a capital and a full stop.
pub fn sentence(message: &str) -> String {
    let mut letters = message.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}
