//! Writes `docs/options.md` from the flags.

use clap::{Arg, Command};

use crate::commands::options::all_abouts;

const OPENING: &str = "# Options

<!-- Made from the options' definitions: REWRITE=1 scripts/test-part cli -->

`topicstream COMMAND -h` gives a line for each flag, and `--help` the text of this page. Python's names are listed where the
option is an argument there. R's are those of the flags with `_` for `-`, except `k` for `--topics` and `out` for `--output`.
In both, a table may also be a data frame; see [Python](python.md) and [R](r.md).
";
const HEADER: &str = "\n| Flag | Python | Meaning |\n|---|---|---|\n";

fn visible(command: &Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|flag| !flag.is_hide_set())
}

fn row(flag: &Arg, remark: &str) -> String {
    let choices: Vec<String> =
        flag.get_possible_values().iter().map(|word| word.get_name().to_owned()).collect();
    let value = match flag.get_value_names() {
        _ if !flag.get_action().takes_values() => None,
        _ if !choices.is_empty() => Some(choices.join("|")),
        names => names.map(|names| names[0].to_string()),
    };
    let names = [
        flag.get_short().map(|letter| format!("-{letter},")),
        flag.get_long().map(|long| format!("--{long}")),
        value,
    ];
    let name = names.into_iter().flatten().collect::<Vec<_>>().join(" ");
    let python = match flag.get_id().as_str() {
        "output" => "`out`".to_owned(),
        // Python returns the truth with the counts.
        "truth" => String::new(),
        id if id == "force" || all_abouts().iter().any(|about| about.name == id) => format!("`{id}`"),
        _ => String::new(),
    };
    let help = flag.get_long_help().or(flag.get_help()).expect("every flag has help").to_string();
    let cells = [format!("`{name}`"), python, help.replace("\n\n", ". ") + remark];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}

/// A section for each command, and then one for each group of flags that has a heading.
pub fn page(program: &Command) -> String {
    let commands: Vec<&Command> =
        program.get_subcommands().filter(|command| !command.is_hide_set()).collect();
    let takers = |is_wanted: &dyn Fn(&Arg) -> bool| {
        let names = commands
            .iter()
            .filter(|command| visible(command).any(is_wanted))
            .map(|command| command.get_name());
        names.map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
    };
    let mut page = OPENING.to_owned();
    for command in &commands {
        let about = command.get_long_about().or(command.get_about()).expect("a summary").to_string();
        let about = about.replacen("\n\n", ". ", 1);
        page += &format!("\n## {}\n\n{}.\n{HEADER}", command.get_name(), about.trim_end_matches('.'));
        page.extend(
            visible(command).filter(|flag| flag.get_help_heading().is_none()).map(|flag| row(flag, "")),
        );
    }
    let mut groups: Vec<(&str, Vec<&Arg>)> = Vec::new();
    for flag in commands.iter().copied().chain([program]).flat_map(visible) {
        let Some(heading) = flag.get_help_heading() else { continue };
        match groups.iter_mut().find(|group| group.0 == heading) {
            Some((_, flags)) if flags.iter().any(|listed| listed.get_id() == flag.get_id()) => {}
            Some((_, flags)) => flags.push(flag),
            None => groups.push((heading, vec![flag])),
        }
    }
    for (heading, flags) in groups {
        let all = takers(&|flag| flag.get_help_heading() == Some(heading));
        page += &format!(
            "\n## {heading}\n\nFor {}.\n{HEADER}",
            if all.is_empty() { "every command" } else { &all }
        );
        for flag in flags {
            let own =
                takers(&|other| other.get_help_heading() == Some(heading) && other.get_id() == flag.get_id());
            page += &row(flag, &if own == all { String::new() } else { format!(" (only {own})") });
        }
    }
    page
}
