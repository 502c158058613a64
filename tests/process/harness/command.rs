use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use serde_json::Value;

/// The binary to run, which a benchmark may set before the first use.
pub(crate) static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// The `muster` command, unaffected by the settings of whoever runs the tests.
pub(crate) fn command() -> Command {
    let program = PROGRAM.get_or_init(|| env!("CARGO_BIN_EXE_muster-under-test").into());
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("MUSTER_") && name != "MUSTER_LOG" {
            command.env_remove(name);
        }
    }
    command
}

/// Runs `muster` to its end.
pub(crate) fn muster(arguments: &[&str]) -> Outcome {
    Outcome::of(command().args(arguments))
}

/// How a command ended.
#[derive(Debug)]
pub(crate) struct Outcome {
    /// The exit status, or -1 after a signal.
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Outcome {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { code: output.status.code().unwrap_or(-1), stdout, stderr }
    }

    /// The output of a command that must have succeeded.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("the output is JSON")
    }

    /// Asserts the exit status, and that the message has each of `words`.
    #[track_caller]
    pub(crate) fn fails(self, code: i32, words: &[&str]) {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "{word:?} is not in: {}", self.stderr);
        }
    }
}
