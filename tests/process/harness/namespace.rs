use std::ffi::OsStr;
use std::process::Command;

/// The name of a Linux network namespace that a system check has made.
#[derive(Clone)]
pub(crate) struct Namespace(pub(crate) String);

impl Namespace {
    /// A command that runs inside the namespace.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0]).arg(program);
        command
    }

    /// Does `work` on a thread inside the namespace. The sockets that it opens stay there.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            let file = std::fs::File::open(format!("/run/netns/{}", self.0)).unwrap();
            #[cfg(target_os = "linux")]
            nix::sched::setns(&file, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            drop(file);
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}
