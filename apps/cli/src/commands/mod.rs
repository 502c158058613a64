//! The command line. Each module holds the arguments and the work of its commands.

mod check;
mod decisions;
mod demo;
mod doctor;
mod init;
mod motions;
mod plugins;
#[cfg(feature = "lora")]
mod radio;
mod recovery;
mod rescue;
mod run;
mod sim;
mod status;
mod trust;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::output;

/// Runs the `muster` command on this process's arguments, with every plugin that is linked in.
pub fn main() -> ExitCode {
    let Err(error) = Command::parse().run() else { return ExitCode::SUCCESS };
    // A reader such as `head` has seen enough.
    if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    output::message(format_args!("error: {error:#}"));
    if error.is::<Usage>() { ExitCode::from(2) } else { ExitCode::FAILURE }
}

/// Arguments that make no sense together. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// Keeps field nodes agreeing on who was found and who searches where, while their network splits
/// and heals.
#[derive(Parser)]
#[command(name = "muster", version, after_help = "Start with `muster demo building-floor`.")]
enum Command {
    /// Run real nodes on this machine, with sample data, through a crash and a split
    Demo(demo::Demo),
    /// Make the keys and folders of a new deployment
    Init(init::Init),
    /// Run a node until Ctrl-C
    Run(run::Run),
    /// Report every problem in a profile, without touching a network or radio
    Check(check::Check),
    /// List the plugins that are linked in, with their options
    Plugins(plugins::Plugins),
    /// Show a running node's view of itself and the others
    Status(status::Status),
    /// Look for trouble with a node's files, ports, disk, clock, radio and peers
    Doctor(doctor::Doctor),
    #[command(flatten)]
    Rescue(rescue::Command),
    #[command(flatten)]
    Decisions(decisions::Command),
    #[command(flatten)]
    Sim(sim::Command),
    #[cfg(feature = "lora")]
    #[command(flatten)]
    Radio(radio::Command),
    #[command(flatten)]
    Trust(trust::Command),
    #[command(flatten)]
    Motions(motions::Command),
    #[command(flatten)]
    Recovery(recovery::Command),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.run(),
            Self::Doctor(command) => command.run(),
            Self::Init(command) => command.run(),
            Self::Run(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Plugins(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Rescue(command) => command.run(),
            Self::Decisions(command) => command.run(),
            Self::Sim(command) => command.run(),
            #[cfg(feature = "lora")]
            Self::Radio(command) => command.run(),
            Self::Motions(command) => command.run(),
            Self::Trust(command) => command.run(),
            Self::Recovery(command) => command.run(),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "muster", &mut script);
                Ok(output::line(String::from_utf8_lossy(&script))?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Command::command().debug_assert();
    }
}
