"""Other methods than affinity propagation, and other uses of it, each with its public function."""
