//! State stores and Automerge documents for Muster.
