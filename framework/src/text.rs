//! Text files, in the encodings in which people save them.
