# Twelve vehicles take two roads for 45 minutes, and meet for only five seconds at a time.
profile disaster-site
nodes 12

expect leader within 10s
report n1 bridge delayed ack committed
expect survivors 1 within 2s

split n1-n5 | n6-n12
# Where the roads come close, the two nearest vehicles have a weak link.
conditions between n1-n5 n6-n12 rate 250kbit delay 10ms

# Both columns keep working.
every 1m for 12m report any:n1-n5 valley-{i} unknown
every 1m for 12m report any:n6-n12 ridge-{i} unknown
at 5m assess n2 bridge immediate
assess n9 bridge minor
backlog n3 mission 12KB
backlog n3 operational 40KB
backlog n3 audit 40KB

# One contact carries all of it, and each column passes it on.
at 15m contact n5 n6 5s
expect survivors 25 within 5s
expect survivor bridge immediate
expect delivered mission within 5s
expect delivered operational within 5s
expect delivered audit within 5s

# The next is five times slower. What matters most goes first, and the rest waits.
conditions between n1-n5 n6-n12 rate 50kbit delay 10ms
at 20m backlog n10 audit 80KB
backlog n10 operational 40KB
backlog n10 mission 8KB
report n11 culvert immediate
at 30m contact n5 n6 5s
expect survivor culvert immediate within 5s
expect delivered mission within 5s

# The roads join again.
at 45m conditions
heal
expect converged within 5s
expect delivered audit
expect progress within 30s
