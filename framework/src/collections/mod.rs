//! Collections whose fields merge by declared rules.
