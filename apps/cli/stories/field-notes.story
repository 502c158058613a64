# Three people edit one incident log offline, and every word of it survives.
profile building-floor
nodes 3

conditions delay 20ms jitter 20ms loss 5% repeats 2%
expect leader within 10s

type n1 incident/log "East stair is open."
edit n1 incident/status searching
expect document incident/log "East stair is open." within 10s
backup n3

# Apart, two of them change one sentence, and all start the same list and the same second document.
split n1 | n2 | n3
type n1 incident/log "blocked" at 14 delete 4
type n2 incident/log "North-east" at 0 delete 4
type n3 incident/log " Gas smell in the basement."
edit n1 incident/orders/shore-stair {"crew":"a","done":false}
edit n2 incident/orders/shut-gas {"crew":"b","done":false}
type n1 handover/notes "Generator needs fuel. "
type n2 handover/notes "Radio 4 is flat. "
wait 5m

# A short meeting carries the third person's note to the second, who acts on it.
contact n2 n3 10s
expect document incident/log "North-east stair is open. Gas smell in the basement." on n2-n3
edit n2 incident/orders/shut-gas/done true

# The third laptop dies, and is put back from a backup that is older than that note.
restore n3
start n3
edit n3 incident/status evacuating
type n3 handover/notes "Laptop 3 was restored. "

heal
expect converged within 30s
expect document incident/log "North-east stair is blocked. Gas smell in the basement."
expect document incident/orders {"shore-stair":{"crew":"a","done":false},"shut-gas":{"crew":"b","done":true}}
expect document incident/status evacuating
expect document handover/notes has "Generator needs fuel. "
expect document handover/notes has "Radio 4 is flat. "
expect document handover/notes has "Laptop 3 was restored. "
