"""What a guest in a host program needs: budgets, threads, memory and optional imports."""
