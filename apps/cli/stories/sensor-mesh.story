# 127 nodes in three radio fields, whose gateways lose their uplink for days.
profile radio-team
nodes 127
patience 6h

# Sensors only report, so they need no ring, whose rounds would outgrow the radio.
set consensus.plugin=solo

# n1 is the base, on IP alone. Each field of 42 has a gateway near its middle.
for n1,n19,n61,n103 set transport.libp2p.enabled=true
for n1,n19,n61,n103 set membership.plugin=swim
for n1 set transport.lora.enabled=false
# The uplinks are paid for by the byte.
for n1,n19,n61,n103 set membership.interval=30s
set sync.compare_interval=1m

topology n2-n43 | n44-n85 | n86-n127 on lora
grid n2-n127 7 120
conditions loss 5% on lora
expect members all alive on n1 within 1h

# From the corner of one field to the corners of the others.
report n2 riverbank immediate
expect survivors 1 within 10m

# The uplinks fail. Each field goes on alone, and one gateway loses its modem for a while.
isolate n19,n61,n103 on libp2p
every 6h for 2days report n43 west-{i} unknown
every 6h for 2days report n44 middle-{i} unknown
every 6h for 2days report n127 east-{i} unknown
assess n2 riverbank delayed
assess n127 riverbank minor
unplug n61
wait 1day
plug n61
wait 1day
expect survivors 9 on n2-n127 within 1h
expect survivors 1 on n1

# The uplinks return.
heal
expect survivors 25 within 1h
expect survivor riverbank delayed within 1h
expect duty kept
