# Sixteen nodes and a drone lose a sector, and then three voters one after another.
profile disaster-site
nodes 17
for n17 role passing

# Three sectors, joined by the nodes that stand between them. The drone is in range of the first.
topology n1-n7,n17 | n6-n12 | n11-n16
conditions delay 3ms jitter 3ms loss 1%
expect leader within 15s
every 200ms for 2s zone n1 block-{i}
wait 2s
expect assigned all on n1-n16 within 20s
claim n9 crane team-a gives final

# The far sector is cut off. It assigns new zones by itself, and decides provisionally.
split n13-n16
report n15 cellar immediate
expect no quorum on n13-n16 within 15s
expect members n1-n12 dead on n13-n16 within 30s
zone n15 annex
expect assigned annex on n13-n16 within 30s
claim n14 saw team-c provisional gives provisional
claim n2 saw team-b gives final

# The drone flies over and back, and brings the report with it.
topology n1-n7 | n6-n12 | n11-n16 | n14,n17
split n13-n17
expect survivor cellar immediate on n17 within 5s
topology n1-n7,n17 | n6-n12 | n11-n16
split n13-n16
expect survivor cellar immediate within 5s

# On reunion the final claim stands.
heal
expect holder saw team-b final within 15s
expect assigned all on n1-n16 within 30s

# Three of the five voters would be a majority, but each is replaced before the next one dies.
topology all
power-off leader
wait 90s
power-off leader
wait 90s
power-off leader
expect progress on running,!n17 within 20s
expect holder crane team-a final on running,!n17
