"""Speed, memory and quality benchmarks. `python -m benchmarks --data DIR` runs them all."""
