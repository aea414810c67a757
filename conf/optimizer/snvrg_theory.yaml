# A theorem's algorithm and parameters, from the problem's constants. Each theorem needs some.
name: snvrg_theory
_target_: snvrg.training.methods.theorems.Theorem
theorem: 12  # or 14, 18, 21, 23, 26
smoothness: null  # L
hessian_lipschitz: null  # L_2
third_order: null  # L_3
variance: null  # sigma^2
gap: null  # F(x_0) - min F
dominance: null  # tau
tolerance: null  # epsilon
curvature_tolerance: null  # epsilon_H
search: oja
