use super::*;

/// Each side takes the other's detour for a sign that the direct way fails.
#[test]
fn busy_neighbours_leave_a_detour_once_the_direct_way_works() {
    simulate(1, async |sim| {
        let nodes = Echo::start_all(&sim.hosts(3), LAN).await;
        let relayed = nodes[2].context.health().counter("packets_relayed");
        for cut_rounds in 10..20 {
            sim.network().cut_one_way(1, 2);
            let mut before = 0;
            for round in 0..cut_rounds + 100 {
                if round == cut_rounds {
                    sim.network().heal();
                } else if round == cut_rounds + 90 {
                    before = relayed.get();
                }
                nodes[0].ask(2, message(0, 10), secs(2)).await.unwrap();
                nodes[1].ask(1, message(0, 10), secs(2)).await.unwrap();
                sim.sleep(millis(30)).await;
            }
            assert_eq!(relayed.get(), before, "after a cut of {cut_rounds} rounds");
        }
    });
}
