# Two of nine nodes lie about where they are and slander the rest. Only they lose their weight.
profile building-floor
nodes 9

course n1-n9 0 0
fly 0s range 500
expect leader within 20s
witness n1-n9 range 500 liars n4,n8
locate n1-n9
expect converged within 10s
vote n1-n7 call-off yes
expect decided call-off yes within 10s
expect distrusted none

locate n4,n8 falsely
expect converged within 10s
locate n4,n8 falsely
expect converged within 10s
locate n4,n8 falsely
expect converged within 10s
locate n4,n8 falsely
expect distrusted n4,n8 within 10s

# Their votes no longer count, so six honest voters are one short.
vote n1-n8 go-home yes
expect converged within 10s
expect decided go-home nothing
vote n9 go-home yes
expect decided go-home yes within 10s
