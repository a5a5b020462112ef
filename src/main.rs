//! The `topicstream` program.

fn main() -> std::process::ExitCode {
    topicstream::run_command_line()
}
