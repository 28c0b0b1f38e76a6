//! The `revfs` command.

fn main() -> std::process::ExitCode {
    revfs::run_cli()
}
