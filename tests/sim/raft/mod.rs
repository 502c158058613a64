//! The raft and solo plugins, on the kernel's messenger and simulated disks.

mod commands;
mod elections;
mod recovery;
mod rig;
mod seats;
mod storage;
