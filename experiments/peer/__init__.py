"""The peer of the benchmark: the same problems, transcribed for CasADi and IPOPT."""
