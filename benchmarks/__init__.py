"""Speed and memory, measured against peers. docs/benchmarks.md has the figures."""
