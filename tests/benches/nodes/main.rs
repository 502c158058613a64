//! The figures in docs/benchmarks.md and docs/sizing.md, from real processes in network namespaces.
//! It needs root, and Debian's `etcd-server`, `serf` and `nghttp2-client`.
//!
//! ```sh
//! cargo bench -p muster-tests --bench nodes -- [--muster PATH] [--rounds N] [MEASURE]...
//! ```

mod contender;
mod endurance;
mod etcd;
mod fleet;
mod growth;
mod h2load;
#[path = "../../process/harness/mod.rs"]
mod harness;
#[path = "../../system/network.rs"]
#[allow(dead_code, reason = "it serves the system checks too")]
mod network;
mod ours;
mod process;
mod rivals;
mod serf;
mod table;
mod watch;

use std::process::ExitCode;

/// Takes the number of rounds, and prints what it finds.
type Measure = fn(usize);

const MEASURES: [(&str, Measure); 11] = [
    ("throughput", rivals::throughput),
    ("latency", rivals::latency),
    ("failover", rivals::failover),
    ("idle", rivals::idle),
    ("death", rivals::death),
    ("growth", growth::run),
    ("model", fleet::model),
    ("fleet-5", |_| fleet::cost("building-floor", 5, 1)),
    ("fleet-20", |_| fleet::cost("urban-search", 20, 2)),
    ("fleet-100", |_| fleet::cost("urban-search", 100, 10)),
    ("endurance", |_| endurance::run()),
];
const ROUNDS_DEFAULT: usize = 5;

fn main() -> ExitCode {
    let Some((rounds, chosen)) = read_arguments() else {
        let names = MEASURES.map(|(name, _)| name).join(" ");
        eprintln!("usage: [--muster PATH] [--rounds N] [MEASURE]...\nmeasures: {names}");
        return ExitCode::from(2);
    };
    for (name, measure) in MEASURES {
        if chosen.is_empty() || chosen.contains(&name) {
            println!("\n{name}");
            measure(rounds);
        }
    }
    ExitCode::SUCCESS
}

fn read_arguments() -> Option<(usize, Vec<&'static str>)> {
    let (mut rounds, mut chosen) = (ROUNDS_DEFAULT, Vec::new());
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match &*argument {
            // Cargo adds it.
            "--bench" => {}
            "--muster" => harness::PROGRAM.set(arguments.next()?.into()).ok()?,
            "--rounds" => rounds = arguments.next()?.parse().ok().filter(|rounds| *rounds > 0)?,
            wanted => chosen.push(MEASURES.iter().find(|(name, _)| *name == wanted)?.0),
        }
    }
    Some((rounds, chosen))
}
