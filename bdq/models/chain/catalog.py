"""The standard chains of the literature, as the text that a user would write."""

CHAINS = {
    "Retrials": """
        # A customer who finds the server busy joins an orbit of n, and tries again at the rate theta.
        state n in 0.., server in {idle, busy}
        customers = n + (server == busy)
        serving = (server == busy)
        (n, idle) -> (n, busy)          at lam
        (n, busy) -> (n+1, busy)        at lam
        retry: (n, idle) -> (n-1, busy) at n*theta
        (n, busy) -> (n, idle)          at mu
    """,
    "Retrials, c servers": """
        # A customer who finds all c servers busy joins an orbit of n, and tries again at the rate theta.
        state n in 0.., busy in 0..c
        customers = n + busy
        serving = busy
        servers = c
        (n, busy) -> (n, busy+1)          at lam if busy < c
        (n, c) -> (n+1, c)                at lam
        retry: (n, busy) -> (n-1, busy+1) at n*theta
        (n, busy) -> (n, busy-1)          at busy*mu
    """,
    "Multiple vacations": """
        # The server leaves an empty system. A vacation ends at the rate theta, and another begins if nobody waits.
        state n in 0.., server in {away, busy}
        serving = (server == busy)
        (n, server) -> (n+1, server)   at lam
        (n, busy) -> (n-1, busy)       at mu if n > 1
        leave: (1, busy) -> (0, away)  at mu
        resume: (n, away) -> (n, busy) at theta if n > 0
    """,
    "Single vacation": """
        # The server leaves an empty system for one vacation, which ends at the rate theta. Then it waits for work.
        state n in 0.., server in {away, present}
        serving = (server == present and n > 0)
        (n, server) -> (n+1, server)      at lam
        (n, present) -> (n-1, present)    at mu if n > 1
        leave: (1, present) -> (0, away)  at mu
        resume: (n, away) -> (n, present) at theta
    """,
    "Working vacations": """
        # An empty system slows the server to the rate nu. With customers present, that ends at the rate theta.
        state n in 0.., server in {slow, fast}
        (n, server) -> (n+1, server)   at lam
        (n, slow) -> (n-1, slow)       at nu
        (n, fast) -> (n-1, fast)       at mu if n > 1
        (1, fast) -> (0, slow)         at mu
        resume: (n, slow) -> (n, fast) at theta if n > 0
    """,
    "N-policy": """
        # The server is switched on when N customers wait, and off when none is left.
        state n in 0.., server in {off, on}
        serving = (server == on)
        (n, off) -> (n+1, off)           at lam if n < N-1
        switch_on: (N-1, off) -> (N, on) at lam
        (n, on) -> (n+1, on)             at lam
        (n, on) -> (n-1, on)             at mu if n > 1
        (1, on) -> (0, off)              at mu
    """,
    "Set-up": """
        # The server is switched off in an empty system. An arrival starts a set-up, which ends at the rate alpha.
        state n in 0.., server in {off, on}
        serving = (server == on)
        (n, server) -> (n+1, server) at lam
        setup: (n, off) -> (n, on)   at alpha if n > 0
        (n, on) -> (n-1, on)         at mu if n > 1
        (1, on) -> (0, off)          at mu
    """,
    "Breakdowns": """
        # The server fails at the rate alpha, busy or not, and is repaired at the rate beta.
        state n in 0.., server in {up, down}
        serving = (server == up and n > 0)
        (n, server) -> (n+1, server) at lam
        (n, up) -> (n-1, up)         at mu
        fail: (n, up) -> (n, down)   at alpha
        repair: (n, down) -> (n, up) at beta
    """,
    "Catastrophes": """
        # At the rate xi, a catastrophe removes all customers.
        state n in 0..
        n -> n+1        at lam
        serve: n -> n-1 at mu
        clear: n -> 0   at xi if n > 0
    """,
    "Unequal servers": """
        # n customers wait for two servers, a and b. An arrival to an empty system takes a.
        state n in 0.., a in 0..1, b in 0..1
        customers = n + a + b
        serving = a + b
        servers = 2
        (0, 0, b) -> (0, 1, b)   at lam
        (0, 1, 0) -> (0, 1, 1)   at lam
        (n, 1, 1) -> (n+1, 1, 1) at lam
        (n, 1, 1) -> (n-1, 1, 1) at mu1 + mu2
        (0, 1, b) -> (0, 0, b)   at mu1
        (0, a, 1) -> (0, a, 0)   at mu2
    """,
    "Batch arrivals": """
        # Batches arrive at the rate lam. Their sizes are geometric, with the mean 1/(1 - q).
        state n in 0..
        n -> n+k at lam*(1-q)*q^(k-1) for k in 1..
        n -> n-1 at mu
    """,
    "Bulk service": """
        # The server takes up to b customers at once. Arrivals join a batch in service while it has room.
        state n in 0..
        servers = b
        n -> n+1                at lam
        batch: n -> max(n-b, 0) at mu if n > 0
    """,
    "(s, S) inventory": """
        # Each service uses one item. At s items or fewer, an order is out that fills the stock to S at the rate beta.
        state n in 0.., stock in 0..S
        serving = min(n, stock, 1)
        (n, stock) -> (n+1, stock)   at lam if stock > 0  # Without stock, nobody comes.
        (n, stock) -> (n-1, stock-1) at mu
        refill: (n, stock) -> (n, S) at beta if stock <= s
    """,
}
