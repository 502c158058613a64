use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::command;

/// A running `muster radio-sim` with three modems.
pub(crate) struct Modems {
    pub(crate) ports: Vec<String>,
    process: Child,
}

impl Modems {
    pub(crate) fn start(arguments: &[&str]) -> Self {
        let mut command = command();
        command.args(["radio-sim", "--interactive"]).args(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut process = command.spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let ports: Vec<_> = lines.take(3).map(Result::unwrap).collect();
        assert_eq!(ports.len(), 3, "radio-sim did not start");
        Self { ports, process }
    }

    pub(crate) fn tell(&mut self, line: &str) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Modems {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.process.id() as i32), Signal::SIGTERM);
        let _ = self.process.wait();
    }
}
