//! The files in which keys and certificates are kept.
