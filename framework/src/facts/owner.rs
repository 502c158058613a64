//! Records that only one node may write. Any member can overwrite any other record, which would
//! let a liar erase what witnesses say about it.

use std::fmt::Display;

use crate::NodeId;

const MARK: char = '\u{1}';

/// A key whose entries are refused unless `node` signed them.
pub(crate) fn owned_key(node: NodeId, rest: impl Display) -> String {
    format!("{MARK}{}:{rest}", node.0)
}

/// The node that owns a key, and the rest of the key.
pub(crate) fn owner(key: &str) -> Option<(NodeId, &str)> {
    let (node, rest) = key.strip_prefix(MARK)?.split_once(':')?;
    Some((NodeId(node.parse().ok()?), rest))
}
