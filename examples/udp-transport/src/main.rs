//! The whole `muster` command, with the UDP transport linked in.

use muster_udp as _;

fn main() -> std::process::ExitCode {
    muster_cli::main()
}
