use std::fs::{self, File};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Api, Outcome, command, eventually, until};

const LOG_LINES_SHOWN: usize = 40;

/// A node's folder, and its process while it runs. It derefs to its [`Api`].
pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) dir: PathBuf,
    pub(crate) api: Api,
    /// Each `--set` of the next start.
    pub(crate) settings: Vec<String>,
    child: Option<Child>,
}

impl Node {
    /// A stopped node, in a folder that `muster init` made.
    pub(crate) fn at(dir: &Path) -> Self {
        let token = fs::read_to_string(dir.join("api.token")).unwrap().trim().to_owned();
        let address = read_profile(dir)["api"]["listen"].as_str().unwrap().parse().unwrap();
        Self {
            name: dir.file_name().unwrap().to_str().unwrap().to_owned(),
            dir: dir.to_owned(),
            api: Api::new(address, Some(token)),
            settings: Vec::new(),
            child: None,
        }
    }

    pub(crate) fn path(&self) -> &str {
        self.dir.to_str().unwrap()
    }

    /// The node's own `muster.toml`.
    pub(crate) fn profile(&self) -> toml::Table {
        read_profile(&self.dir)
    }

    /// Runs a command with `--node`.
    pub(crate) fn muster(&self, arguments: &[&str]) -> Outcome {
        Outcome::of(self.command().args(arguments).args(["--node", self.path()]))
    }

    /// Starts the process, and waits until it serves.
    pub(crate) fn start(&mut self) {
        self.spawn();
        self.await_serving();
    }

    pub(crate) fn spawn(&mut self) {
        assert!(self.child.is_none(), "{} is already running", self.name);
        let mut run = self.command();
        run.arg("run").arg(&self.dir).args(self.settings.iter().flat_map(|it| ["--set", it]));
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        self.child = Some(run.stdout(Stdio::null()).stderr(log).spawn().unwrap());
    }

    pub(crate) fn await_serving(&mut self) {
        let child = self.child.as_mut().expect("the node was started");
        until(&format!("{} serves", self.name), || {
            assert_eq!(child.try_wait().unwrap(), None, "{} exited", self.name);
            self.api.get("/healthz").status == 200
        });
    }

    pub(crate) fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.as_ref().expect("the node is running").id()
    }

    /// `kill -9`.
    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// Asks the node to stop, and asserts that it exits cleanly.
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let child = self.child.as_mut().unwrap();
        let exit = eventually("the node exits", || child.try_wait().unwrap().ok_or("running"));
        self.child = None;
        assert!(exit.success(), "{} ended with {exit}", self.name);
    }

    pub(crate) fn pause(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub(crate) fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// All that the node has written to stderr, over all its starts.
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    fn command(&self) -> Command {
        let muster = command();
        match &self.api.namespace {
            Some(namespace) => namespace.command(muster.get_program()),
            None => muster,
        }
    }

    fn log_path(&self) -> PathBuf {
        self.dir.with_extension("log")
    }
}

impl Deref for Node {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("--- {}\n{}", self.name, last.join("\n"));
        }
    }
}

fn read_profile(dir: &Path) -> toml::Table {
    fs::read_to_string(dir.join("muster.toml")).unwrap().parse().unwrap()
}
