"""Fields, and how their elements are packed. `c/` has the master's loops for primes that fit a byte."""
