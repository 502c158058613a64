//! A member that sends something small which unpacks to something huge.

use muster_rescue::{MODEL_BYTES_MAX, Provenance, Rescue};

use super::*;

/// A Deflate block with the fixed codes: one zero, and then 258 more for each 13 bits.
fn deflated_zeros(repeats: usize) -> Vec<u8> {
    let bits = format!("110{}{}0000000", "00110000", "1100010100000".repeat(repeats));
    let byte = |bits: &[u8]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | (bit - b'0'));
    bits.as_bytes().chunks(8).map(byte).collect()
}

#[test]
fn a_model_is_never_inflated_beyond_its_limit() {
    simulate(1, async |sim| {
        let cluster = floor_with(&sim, 2, &[]).app(Rescue::start).start().await;
        let (zeros, rescue) = (vec![0; MODEL_BYTES_MAX], cluster.app::<Rescue>(1));
        rescue.put_model("walls", &zeros, Provenance::default()).await.unwrap();
        cluster.converge(secs(5)).await;

        let chunks = Collection::new("C", Priority::Operational).permanent().bulk();
        let chunk = cluster.node(2).facts().list(&chunks, None, 1).remove(0);
        let bomb = [&chunk.latest("d").unwrap().value()[..8], &deflated_zeros(150_000)].concat();
        write(&cluster, 2, vec![chunks.change(chunk.key()).set("d", bomb)]).await;
        cluster.converge(secs(5)).await;
        // All 38 MB would not match the model's hash, but the first mebibyte does.
        assert!(rescue.model_bytes("walls").unwrap() == zeros);
    });
}
