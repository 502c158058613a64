//! The built-in lines.

pub(super) mod claims;
mod facts;
mod hosts;
mod network;
mod status;

use super::Vocabulary;

pub(super) fn add(vocabulary: Vocabulary) -> Vocabulary {
    let topics = [network::add, hosts::add, facts::add, claims::add, status::add];
    topics.into_iter().fold(vocabulary, |vocabulary, add| add(vocabulary))
}
