//! A deterministic simulator and plugin conformance suites for Muster.
