"""Speed and memory, measured against peers. docs/explanation/benchmarks.md has the figures."""
