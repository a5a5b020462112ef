//! Messages and progress on standard error: a bar on a terminal, occasional lines in a log.

use std::io::{IsTerminal, Write};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::Progress;

const BAR_INTERVAL: Duration = Duration::from_millis(100);
/// Lines in a log come this far apart at first, then twice as far each time, up to a minute.
const FIRST_LINE_INTERVAL: Duration = Duration::from_secs(1);
const LAST_LINE_INTERVAL: Duration = Duration::from_secs(60);

/// The task in hand.
struct Task {
    name: String,
    began: Instant,
    done_at_first: u64,
    /// When progress was last made, and how far it went; time left is judged from whole units.
    advanced: (Instant, u64),
    next_shown: Instant,
    interval: Duration,
}

struct Console {
    bar: Option<ProgressBar>,
    task: Mutex<Option<Task>>,
}

static CONSOLE: LazyLock<Console> = LazyLock::new(|| {
    let style = ProgressStyle::with_template("{bar:20} {wide_msg}").expect("a valid template");
    Console {
        bar: std::io::stderr().is_terminal().then(|| ProgressBar::new(1000).with_style(style)),
        task: Mutex::new(None),
    }
});

/// Spells out control characters, with which text from an input could take over the terminal. The
/// spelling is also valid within a JSON string.
pub fn printable(text: &str) -> String {
    let is_harmful = |c: char| c.is_control() && c != '\n' && c != '\t';
    text.chars()
        .map(|c| if is_harmful(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() })
        .collect()
}

/// Prints a line. A closed standard error must not end the work.
pub fn say(line: &str) {
    let line = printable(line);
    let print = || _ = writeln!(std::io::stderr(), "{line}");
    CONSOLE.bar.as_ref().map_or_else(print, |bar| bar.suspend(print));
}

impl Log for Console {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("topicstream")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            say(&format!(
                "{}{}",
                if record.level() == Level::Warn { "warning: " } else { "" },
                record.args()
            ));
        }
    }

    fn flush(&self) {}
}

pub fn start(level: LevelFilter) {
    if log::set_logger(&*CONSOLE).is_ok() {
        log::set_max_level(level);
    }
}

pub fn finish() {
    CONSOLE.bar.iter().for_each(ProgressBar::finish_and_clear);
}

pub fn show(&Progress { task: name, done, total, detail, .. }: &Progress) {
    let mut task = CONSOLE.task.lock().unwrap_or_else(PoisonError::into_inner);
    let now = Instant::now();
    task.take_if(|task| task.name != name || done < task.done_at_first);
    let task = task.get_or_insert_with(|| {
        // A fit announces its time left as soon as there is an estimate.
        let next_shown =
            if name == "fitting" || CONSOLE.bar.is_some() { now } else { now + FIRST_LINE_INTERVAL };
        Task {
            name: name.to_owned(),
            began: now,
            done_at_first: done,
            advanced: (now, done),
            next_shown,
            interval: FIRST_LINE_INTERVAL,
        }
    });
    if done != task.advanced.1 {
        task.advanced = (now, done);
    }
    let has_estimate = total >= done && done > task.done_at_first;
    if now < task.next_shown || (!has_estimate && total > 0 && CONSOLE.bar.is_none()) {
        return;
    }
    let mut text = name.to_owned();
    if has_estimate {
        let pace = (task.advanced.0 - task.began).as_secs_f64() / (done - task.done_at_first) as f64;
        let left = (pace * (total - done) as f64 - (now - task.advanced.0).as_secs_f64()).max(1.0);
        text += &format!(
            ": {}%, about {} left",
            100 * done / total,
            humantime::format_duration(Duration::from_secs(left as u64))
        );
    }
    if !detail.is_empty() {
        text += &format!(" ({detail})");
    }
    match &CONSOLE.bar {
        Some(bar) => {
            bar.set_position(1000 * done.min(total) / total.max(1));
            bar.set_message(printable(&text));
            task.next_shown = now + BAR_INTERVAL;
        }
        None => {
            say(&text);
            task.interval = (2 * task.interval).min(LAST_LINE_INTERVAL);
            task.next_shown = now + task.interval;
        }
    }
}
