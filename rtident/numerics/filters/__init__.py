"""The filters of the paper: a basis and a cost, adapted by gradient descent. See docs/algorithm.md."""
