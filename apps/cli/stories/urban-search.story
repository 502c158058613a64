# 100 nodes in 10 regions lose their backbone and a regional leader. Radios and two drones bridge the gap.
profile urban-search
nodes 100
regions 10
patience 1min
for n50,n100 role passing
for n9,n69,n89 set transport.lora.modem=rnode

# Each region is one network, and three nodes of each are on the backbone.
let backbone n1-n3,n11-n13,n21-n23,n31-n33,n41-n43,n51-n53,n61-n63,n71-n73,n81-n83,n91-n93
topology r1 | r2 | r3 | r4 | r5 | r6 | r7 | r8 | r9 | r10 | backbone on libp2p
expect quorum within 30s
expect clusters 1 within 30s

# The fleet's group gives each zone to a region, which gives it to a node. Any node takes any request.
zone n5 station priority 1
zone n35 school
zone n77 market
report n15 platform immediate ack committed
expect assigned all within 30s
claim n26 helicopter north-team gives final
claim n95 helicopter south-team gives held
claim n4 r9:crane north-team gives final
transfer n26 field-hospital r9
expect owner field-hospital r9 within 5s
expect survivors 1 within 5s

# A regional leader is destroyed. Its region elects another.
let fallen leader:r3
power-off fallen
expect leader on r3,!fallen within 10s
claim n28 r3:digger west-team gives final

# The backbone to the last two regions fails, and the radios of the gateways are all that is left.
split r1-r8 | r9 | r10 on libp2p
wait 8s
report n85 cellar immediate
claim n85 r9:pump east-team gives final
expect survivor cellar immediate on r1 within 2min

# Region 10 has no gateway. It is still final on what it owns, and refuses what the fleet owns.
expect clusters 1 on r10 within 30s
claim n95 r10:boat south-team gives final
claim n95 generator south-team gives no-quorum
claim n95 generator south-team provisional gives provisional
claim n5 generator north-team gives final
report n96 rooftop delayed
expect survivor rooftop delayed on r10 within 5s

# A drone carries its reports out, and the news back in.
topology r1,n100 | r2 | r3 | r4 | r5 | r6 | r7 | r8 | r9 | r10,!n100 | backbone on libp2p
split r1-r8,n100 | r9 | r10,!n100 on libp2p
expect survivor rooftop delayed on r1 within 30s
topology r1 | r2 | r3 | r4 | r5,!n50 | r6 | r7 | r8 | r9 | r10,n50 | backbone on libp2p
split r1-r8,!n50 | r9 | r10,n50 on libp2p
expect survivor cellar immediate on r10 within 30s

# The backbone is mended.
topology r1 | r2 | r3 | r4 | r5 | r6 | r7 | r8 | r9 | r10 | backbone on libp2p
heal
start fallen
expect converged within 60s
expect holder r10:boat south-team final
expect holder generator north-team final
expect conflict generator north-team south-team final
expect assigned all within 60s
