//! The muster command, its HTTP API and its web page.
