//! A model of a shared radio channel.
