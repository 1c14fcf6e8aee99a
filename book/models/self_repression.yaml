# A gene whose protein turns its own promoter off.
# K is the concentration at which it does so at half the full rate.
environments: [off, on]
reactions:
  - off -> off + P; leak
  - on -> on + P; b
  - P -> ∅; d
  - off -> on; k_on
  - on -> off; k_off * P^2 / (K^2 + P^2)
parameters:
  leak: 0.2
  b: 2
  d: 1
  k_on: 0.5
  k_off: 2
  K: 1
omega: 100
