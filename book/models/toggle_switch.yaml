# Two genes, each with its own promoter, whose proteins turn each other off.
environments: [[a_off, a_on], [b_off, b_on]]
reactions:
  - ∅ -> A; leak + b*a_on
  - ∅ -> B; leak + b*b_on
  - A -> ∅; d
  - B -> ∅; d
  - a_on -> a_off; k_off * B^2
  - b_on -> b_off; k_off * A^2
  - a_off -> a_on; k_on
  - b_off -> b_on; k_on
parameters:
  leak: 0.2
  b: 1.8
  d: 1
  k_on: 0.2
  k_off: 0.5
omega: 50
