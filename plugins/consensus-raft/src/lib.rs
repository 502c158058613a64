//! Raft and single-node consensus for Muster.
