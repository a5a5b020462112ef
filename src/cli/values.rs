//! Parsers of flag values. Their errors end up in clap's usage message.

use std::time::Duration;

use crate::commands::{MAX_K, PriorShape};

type Parsed<T> = Result<T, String>;

const LEAST_MEMORY: u64 = 1_000_000;

/// A size with or without a unit, in bytes.
pub fn memory(text: &str) -> Parsed<u64> {
    let bytes = parse_size::parse_size(text).ok().filter(|&bytes| bytes >= LEAST_MEMORY);
    bytes.ok_or("give a size of at least 1M, such as 500M or 2G".to_owned())
}

/// Seconds, a value with units, or one of Slurm's forms: MM:SS, HH:MM:SS, D-HH, D-HH:MM and D-HH:MM:SS.
pub fn duration(text: &str) -> Parsed<Duration> {
    if ["unlimited", "infinite"].contains(&text.to_lowercase().as_str()) {
        return Ok(Duration::MAX);
    }
    let clock = || {
        let parts: Vec<u32> =
            text.replacen('-', ":", 1).split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
        let has_days = text.split(':').next()?.contains('-');
        let units: &[u64] = match parts.len() {
            2..=4 if has_days => &[86_400, 3600, 60, 1],
            3 if !text.contains('-') => &[3600, 60, 1],
            2 if !text.contains('-') => &[60, 1],
            _ => return None,
        };
        Some(Duration::from_secs(parts.iter().zip(units).map(|(&part, unit)| u64::from(part) * unit).sum()))
    };
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .or_else(clock)
        .or(humantime::parse_duration(text).ok())
        .ok_or("give a time such as 90s, 30m, 4h or 03:50:00".to_owned())
}

fn number(text: &str, is_valid: fn(f64) -> bool, wanted: &str) -> Parsed<f64> {
    text.parse().ok().filter(|&value| is_valid(value)).ok_or(format!("give {wanted}"))
}

pub fn positive(text: &str) -> Parsed<f64> {
    number(text, |value| (1e-12..=1e12).contains(&value), "a number between 1e-12 and 1e12")
}

pub fn not_negative(text: &str) -> Parsed<f64> {
    number(text, |value| value >= 0.0 && value.is_finite(), "a number that is not negative")
}

pub fn fraction(text: &str) -> Parsed<f64> {
    number(text, |value| value > 0.0 && value < 1.0, "a number between 0 and 1")
}

pub fn depth(text: &str) -> Parsed<f64> {
    number(text, |value| value > 0.0 && value <= 1e8, "a number above 0 and at most 1e8")
}

/// A whole number from 1 to `MOST`.
pub fn up_to<const MOST: usize>(text: &str) -> Parsed<usize> {
    text.trim()
        .parse()
        .ok()
        .filter(|count| (1..=MOST).contains(count))
        .ok_or(format!("give a whole number from 1 to {MOST}"))
}

/// The number, from 0, of a topic such as `k3`.
pub fn topic(text: &str) -> Parsed<usize> {
    text.strip_prefix('k')
        .and_then(|number| number.parse::<usize>().ok()?.checked_sub(1))
        .ok_or("give topics as k1,k3".to_owned())
}

pub fn shape(text: &str) -> Parsed<PriorShape> {
    Ok(text.parse().map_or_else(|_| PriorShape::Table(text.into()), PriorShape::Constant))
}

/// Values of K, in ascending order.
#[derive(Clone, Debug, PartialEq)]
pub struct Ks(pub Vec<usize>);

/// A list of numbers and of inclusive ranges `FIRST:LAST[:STEP]` (or `FIRST-LAST`, `FIRST..LAST`).
pub fn ks(text: &str) -> Parsed<Ks> {
    let mut ks = Vec::new();
    for item in text.replace("..=", ":").replace("..", ":").split(',') {
        match item.split([':', '-']).map(up_to::<MAX_K>).collect::<Parsed<Vec<_>>>()?[..] {
            [k] => ks.push(k),
            [first, last] if first <= last => ks.extend(first..=last),
            [first, last, step] if first <= last => ks.extend((first..=last).step_by(step)),
            _ => return Err("give values such as 2:10, 5:50:5 or 4,8,16".to_owned()),
        }
    }
    ks.sort_unstable();
    ks.dedup();
    Ok(Ks(ks))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_write_them() {
        assert_eq!([memory("2G"), memory("512MiB")], [Ok(2_000_000_000), Ok(512 << 20)]);
        let seconds = ["90", "1.5s", "4h", "1h 30m", "03:50:00", "1-00:00:05"]
            .map(|text| duration(text).unwrap().as_secs_f64());
        assert_eq!(seconds, [90.0, 1.5, 14_400.0, 5400.0, 13_800.0, 86_405.0]);
        let slurm = ["4:30", "2-03", "1-12:30"].map(|text| duration(text).unwrap().as_secs());
        assert_eq!((slurm, duration("UNLIMITED")), ([270, 183_600, 131_400], Ok(Duration::MAX)));
        assert_eq!(ks("20,2:4,5:15:5,3..4"), Ok(Ks(vec![2, 3, 4, 5, 10, 15, 20])));
        assert!(memory("2").is_err() && duration("-1").is_err() && ks("5:2").is_err() && ks("0").is_err());
    }
}
