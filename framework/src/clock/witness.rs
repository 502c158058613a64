//! Publishes evidence of wrong timestamps, and turns everyone's evidence into corrections.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep, sleep_until};

use super::Timestamp;
use super::corrections::{Corrections, EVIDENCE, Evidence};
use crate::Context;
use crate::facts::{Facts, Writer};

/// The wait before a write that the disk refused is tried again.
const RETRY: Duration = Duration::from_secs(5);
/// A stamp is from the future when it is this many skew bounds ahead, beyond our own error.
const FUTURE_SKEWS: i64 = 3;
/// How long a quarantine is shown as a warning.
const WARNING_LIFETIME: Duration = Duration::from_secs(3600);

/// Keeps the clock's corrections equal to the evidence in `facts`, from this call on.
pub(super) fn follow(context: &Context, facts: &Facts) {
    let (mut changes, facts, own) = (facts.subscribe(), facts.clone(), context.clone());
    refresh(context, &facts);
    context.spawn(async move {
        loop {
            match changes.recv().await {
                Ok(changed) if changed.collection() != EVIDENCE.name() => {}
                Ok(_) | Err(RecvError::Lagged(_)) => refresh(&own, &facts),
                Err(RecvError::Closed) => return,
            }
        }
    });
}

/// Publishes this node's shifts at once. Others' stamps are quarantined only after `patience` or
/// up to twice that, so that their writer, or one other witness, can speak first.
pub(super) async fn publish(context: Context, facts: Facts, patience: Duration) {
    let (clock, mut rng) = (context.clock(), context.rng());
    let (mut published, mut audit_at) = (0_u64, None);
    loop {
        let shift = clock.mesh().stamps.waiting.first().copied();
        if let Some(shift) = shift {
            let change = Evidence::Shift(shift).change(facts.writer(), format!("s{published}"));
            match facts.write(change).await {
                Ok(_) => {
                    clock.mesh().stamps.waiting.remove(0);
                    published += 1;
                }
                Err(_) => sleep(RETRY).await,
            }
            continue;
        }
        if audit_at.is_none() && is_audit_due(&context) {
            audit_at = Some(Instant::now() + patience.mul_f64(rng.random_range(1.0..2.0)));
        }
        tokio::select! {
            biased;
            () = sleep_until(audit_at.unwrap_or_else(Instant::now)), if audit_at.is_some() => {
                audit_at = None;
                audit(&context, &facts).await;
            }
            () = clock.evidence.notified() => {}
        }
    }
}

fn is_audit_due(context: &Context) -> bool {
    let mesh = context.clock().mesh();
    mesh.stamps.saw_future && mesh.is_confirmed()
}

/// Quarantines the stamps that are still in the future after all corrections.
async fn audit(context: &Context, facts: &Facts) {
    if !is_audit_due(context) {
        return;
    }
    let clock = context.clock();
    let ceiling = {
        let mut mesh = clock.mesh();
        mesh.stamps.saw_future = !mesh.stamps.waiting.is_empty();
        if mesh.stamps.saw_future {
            return;
        }
        Timestamp::from_micros(mesh.time() + FUTURE_SKEWS * mesh.limits.skew + mesh.error())
    };
    let corrections = clock.corrections();
    let mut last_writes = BTreeMap::<Writer, _>::new();
    for entry in facts.entries() {
        let dot = entry.dot();
        if corrections.apply(dot, entry.timestamp()) > ceiling {
            last_writes.entry(dot.writer).and_modify(|last| *last = dot.max(*last)).or_insert(dot);
        }
    }
    let changes = last_writes.into_iter().map(|(writer, last)| {
        Evidence::Quarantine { last, ceiling }.change(writer, format!("q{}", last.counter))
    });
    if facts.write_all(changes.collect()).await.is_err() {
        clock.mesh().stamps.saw_future = true;
    }
}

fn refresh(context: &Context, facts: &Facts) {
    let clock = context.clock();
    let corrections = Corrections::new(&facts.list(&EVIDENCE, None, usize::MAX));
    if corrections == *clock.corrections() {
        return;
    }
    for (writer, ceiling) in corrections.quarantines() {
        let age = clock.now().saturating_sub(ceiling.to_unix());
        if let Some(lifetime) = WARNING_LIFETIME.checked_sub(age) {
            let name = context.roster().name(writer.node);
            let message = format!(
                "{name} stamped writes with a time in the future; they count, but win no \
                 conflict by their time"
            );
            context.health().warn_for("clock-skew", &format!("{name} stamps"), message, lifetime);
        }
    }
    clock.corrections.send_replace(Arc::new(corrections));
}
