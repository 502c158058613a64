//! Checks that need root, Linux and other programs. `.ci/run` installs those and runs them:
//!
//! ```sh
//! cargo test --workspace --test system -- --test-threads 1 --nocapture
//! ```

mod faults;
#[path = "../process/harness/mod.rs"]
mod harness;
mod load;
mod network;
mod operations;
mod page;
mod radio;
mod rescue;
mod sites;
