"""Other rules and other answers: sum-product, no singletons, trees, transitive propagation."""
