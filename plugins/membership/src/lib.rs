//! Failure detectors for Muster.
