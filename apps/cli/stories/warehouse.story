# Two depots spend one stock while apart, and never oversell it.
profile building-floor
nodes 3
set collections.stock.priority=mission
set collections.stock.fields.count=escrow
set collections.stock.fields.orders=grow-counter

conditions delay 20ms jitter 10ms loss 2% repeats 2%
expect leader within 10s

# The office takes in 100 blankets, and shares them between the depots n1 and n2.
update n3 stock/blankets/count {"add":100}
update n3 stock/blankets/count {"give":{"to":"n1","amount":60}}
update n3 stock/blankets/count {"give":{"to":"n2","amount":40}}
update n3 stock/blankets/count {"spend":1} refused
expect field stock/blankets/count/quotas {"n1":60,"n2":40,"n3":0} within 10s

# Cut off, neither depot can spend more than its own quota, whatever is left in all.
split n1 | n2 | n3
update n2 stock/blankets/count {"spend":41} refused
every 1s for 10s sell n1 stock/blankets/count 3
every 1s for 60s sell n2 stock/blankets/count 5
every 2s for 60s update n1 stock/blankets/orders {"add":1}
every 3s for 60s update n2 stock/blankets/orders {"add":1}
wait 15s

# A power cut makes a depot forget no sale.
power-off n2
start n2
wait 50s
update n2 stock/blankets/count {"spend":5} refused

# A lorry passes between the depots, and carries 20 of the first one's quota.
update n1 stock/blankets/count {"give":{"to":"n2","amount":20}}
contact n1 n2 10s
every 1s for 60s sell n1 stock/blankets/count 1
every 1s for 60s sell n2 stock/blankets/count 1
wait 61s

# Demand was far above the stock. All of it was sold, and no more.
heal
expect converged within 20s
expect sales stock/blankets/count
expect field stock/blankets/count {"total":0,"spent":100,"quotas":{"n1":0,"n2":0,"n3":0}}
expect field stock/blankets/orders 50
