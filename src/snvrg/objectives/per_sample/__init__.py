"""The back ends that give each sample's own loss and gradient, as the solvers need them."""
