//! Muster's transport for LoRa radios.
