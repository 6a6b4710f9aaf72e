"""The kernels that improve a clustering, or bound how far it is from the best."""
