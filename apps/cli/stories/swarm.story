# 47 moving nodes decide apart in three clusters, settle it on reunion, and find 15 liars.
profile building-floor
set consensus.plugin=ring
# The least reputation that 33 voters can hold, so that nothing but their number stops the liars.
set trust.quorum.reputation_percent=70
nodes 47
for n1 tier command

course n1-n47 0 0
fly 0s range 260
expect clusters 1 within 10s
expect leader within 20s
zone n1 ridge
zone n1 river
claim n20 relay-mast base gives provisional

# They fan out over three valleys. Each group finds its own lead and host.
course n1-n18 0 0
course n19-n33 2000 0
course n34-n47 0 2000
fly 15s range 260
expect clusters 3 within 30s
expect leader on n1-n18 within 30s
expect leader on n19-n33 within 30s
expect leader on n34-n47 within 30s
expect clusters 3 within 10s

# All three find people, and two pairs of them want the same equipment.
report n5 ledge immediate
report n25 bank delayed
report n40 hut minor
claim n1 winch ridge-team gives provisional
claim n25 winch river-team gives provisional
claim n26 winch other-team gives held
claim n30 medic river-team gives provisional
claim n40 medic forest-team gives provisional
claim n41 stretcher forest-team gives provisional
claim n42 relay-mast forest-team gives held

# One supply drop is worth making, and three would be a waste. With no contact, they draw lots.
lot n2,n22,n44 supply-drop value 9 cost 1

course n1-n47 700 700
fly 15s range 260
expect clusters 1 within 30s
expect converged within 30s
expect leader within 30s
expect survivors 3
expect holder winch ridge-team provisional
expect conflict winch ridge-team river-team tier
expect conflict medic forest-team river-team tie-break
expect holder stretcher forest-team provisional
expect warning decision-overturned on n25
expect assigned all within 30s

# Each node checks its neighbours' positions. Every third one slanders the honest and vouches for lies.
let rogues n3,n6,n9,n12,n15,n18,n21,n24,n27,n30,n33,n36,n39,n42,n45
let doubters n28-n47,!rogues
witness all range 215 liars rogues
locate all
expect converged within 30s

# A vote to call off the search gets the 33 of 47 that it needs, the liars among them.
vote all,!doubters call-off yes
vote doubters call-off no
expect converged within 30s
expect decided call-off yes
expect distrusted none

# The liars now report false positions. Four each cost them their weight, and nobody else theirs.
locate rogues falsely
wait 2s
locate rogues falsely
wait 2s
locate rogues falsely
wait 2s
locate rogues falsely
expect converged within 30s
expect distrusted rogues within 5s

# They forget their votes and vote the other way too. That is four short of a second certificate.
isolate rogues
wipe rogues
start rogues
vote rogues call-off no
heal
expect converged within 60s
expect votes call-off no 29
expect decided call-off yes
expect exposed rogues within 5s
expect distrusted rogues within 5s
