# Logistic growth with a carrying capacity that switches between two values.
# N = 0 is absorbing, so ask for the law of the survivors, with within=.
environments: [poor, rich]
reactions:
  - N -> 2 N; r
  - N -> ∅; r * N^2 / (K_poor*poor + K_rich*rich)
  - poor -> rich; nu
  - rich -> poor; nu
parameters:
  r: 1
  K_poor: 1/2
  K_rich: 3/2
  nu: 1/2
omega: 100
