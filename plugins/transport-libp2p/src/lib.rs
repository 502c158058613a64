//! Muster's transport for IP networks.
