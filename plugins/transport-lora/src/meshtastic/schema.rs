//! The numbers in Meshtastic's client API, by message.

pub(crate) mod to_radio {
    pub(crate) const PACKET: u32 = 1;
    pub(crate) const WANT_CONFIG: u32 = 3;
    pub(crate) const DISCONNECT: u32 = 4;
    pub(crate) const HEARTBEAT: u32 = 7;
}

pub(crate) mod from_radio {
    pub(crate) const PACKET: u32 = 2;
    pub(crate) const CONFIG: u32 = 5;
    pub(crate) const CONFIG_COMPLETE: u32 = 7;
    pub(crate) const REBOOTED: u32 = 8;
    pub(crate) const QUEUE_STATUS: u32 = 11;
}

pub(crate) mod packet {
    pub(crate) const TO: u32 = 2;
    pub(crate) const DECODED: u32 = 4;
    pub(crate) const ID: u32 = 6;
    pub(crate) const SNR: u32 = 8;
    pub(crate) const HOP_LIMIT: u32 = 9;
    pub(crate) const RSSI: u32 = 12;

    pub(crate) const BROADCAST: u32 = u32::MAX;
}

pub(crate) mod data {
    pub(crate) const PORT: u32 = 1;
    pub(crate) const PAYLOAD: u32 = 2;

    pub(crate) const ROUTING_PORT: u32 = 5;
    pub(crate) const PRIVATE_PORT: u32 = 256;
}

pub(crate) mod routing {
    pub(crate) const ERROR: u32 = 3;
}

pub(crate) mod queue_status {
    pub(crate) const RESULT: u32 = 1;
}

pub(crate) mod config {
    pub(crate) const LORA: u32 = 6;
}

pub(crate) mod lora {
    pub(crate) const USE_PRESET: u32 = 1;
    pub(crate) const PRESET: u32 = 2;
    pub(crate) const BANDWIDTH: u32 = 3;
    pub(crate) const SPREADING_FACTOR: u32 = 4;
    pub(crate) const CODING_RATE: u32 = 5;
    pub(crate) const REGION: u32 = 7;
    pub(crate) const TX_ENABLED: u32 = 9;
    pub(crate) const OVERRIDE_DUTY_CYCLE: u32 = 12;
    pub(crate) const OVERRIDE_FREQUENCY: u32 = 14;
}
