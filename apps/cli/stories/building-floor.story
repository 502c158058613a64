# Five access points share survivors and zones through a crash, a split and a power cut.
profile building-floor
nodes 5

conditions delay 2ms jitter 2ms loss 1%
expect leader within 10s

# Reports spread, and the leader hands out the zones.
report n1 stairwell delayed ack committed
report n4 office minor ack replicated
zone n2 east-wing priority 1
zone n2 west-wing
zone n3 basement
expect survivors 2 within 2s
expect assigned all within 10s

# Two teams want the one thermal camera.
claim n2 camera team-a gives final
claim n5 camera team-b gives held

# The leader dies. Another takes over, and the dead node's zones move.
let fallen leader
power-off fallen
expect leader within 5s
expect members fallen dead within 15s
expect assigned all within 15s
start fallen
expect members all alive within 15s

# A wall comes down. Both sides take reports, and only the larger one decides.
split n1-n2 | n3-n5
every 1s for 10s report n1 north-{i} unknown
every 1s for 10s report n5 south-{i} unknown
assess n1 stairwell immediate
assess n4 stairwell minor
expect no quorum on n1-n2 within 5s
claim n1 saw team-a gives no-quorum
expect progress on n3-n5 within 10s
claim n3 saw team-b gives final
wait 10s

# The more urgent of two concurrent assessments wins.
heal
expect converged within 5s
expect survivors 22
expect survivor stairwell immediate
expect holder saw team-b final within 5s

# The generator fails just after a report is acknowledged.
report n2 lift-shaft immediate
power-off all
wait 5s
start all
expect survivors 23 within 5s
expect holder camera team-a final within 10s
clear n1 east-wing
expect assigned all within 15s
