//! Survivors, zones and responder file formats on Muster.
