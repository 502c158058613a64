//! What Linux knows of a process.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The unit of times in `/proc`, on every architecture.
const TICKS_PER_SECOND: f64 = 100.0;

#[derive(Clone, Copy)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    /// The processor time of all its threads, in the kernel too.
    pub(crate) fn cpu_seconds(self) -> f64 {
        let stat = self.read("stat");
        let after_name = stat.rsplit(')').next().unwrap();
        (number(after_name, 11) + number(after_name, 12)) / TICKS_PER_SECOND
    }

    /// Resident memory, the program's own pages included.
    pub(crate) fn mebibytes(self) -> f64 {
        self.field("status", "VmRSS:", 0) / 1024.0
    }

    /// The part of resident memory that is no copy of a file, and that Linux cannot simply drop.
    pub(crate) fn own_mebibytes(self) -> f64 {
        self.field("status", "RssAnon:", 0) / 1024.0
    }

    /// The most that was resident since the start or [`Process::forget_peak`].
    pub(crate) fn peak_mebibytes(self) -> f64 {
        self.field("status", "VmHWM:", 0) / 1024.0
    }

    pub(crate) fn forget_peak(self) {
        fs::write(format!("/proc/{}/clear_refs", self.0), "5").unwrap();
    }

    /// What its host has put on the wire, with all headers.
    pub(crate) fn bytes_sent(self) -> f64 {
        self.field("net/dev", "eth0:", 8)
    }

    pub(crate) fn signal(self, signal: Signal) {
        kill(Pid::from_raw(self.0 as i32), signal).unwrap();
    }

    fn field(self, file: &str, label: &str, column: usize) -> f64 {
        number(self.read(file).split_once(label).expect("the label is there").1, column)
    }

    fn read(self, file: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{file}", self.0)).expect("the process is running")
    }
}

/// The sum of one figure over several processes.
pub(crate) fn total(processes: &[Process], figure: fn(Process) -> f64) -> f64 {
    processes.iter().copied().map(figure).sum()
}

fn number(text: &str, column: usize) -> f64 {
    text.split_whitespace().nth(column).and_then(|word| word.parse().ok()).expect("a number")
}

/// A program that runs until this is dropped.
pub(crate) struct Daemon(Child);

impl Daemon {
    pub(crate) fn start(command: &mut Command, log: &Path) -> Self {
        let log = File::create(log).unwrap();
        Self(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
    }

    pub(crate) fn process(&self) -> Process {
        Process(self.0.id())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
