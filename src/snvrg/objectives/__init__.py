"""`Objective`, which counts the cost, and the back ends that compute its gradients."""
