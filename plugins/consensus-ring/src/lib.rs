//! Ring election for Muster: provisional decisions without a quorum.
