//! Has the manual's examples compiled and run, as documentation tests.

#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct Embedding;
