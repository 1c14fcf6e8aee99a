# STL1 in yeast after a salt shock, with time in minutes. The model and its fitted values are those
# of the Stochastic System Identification Toolkit (github.com/MunskyGroup/SSIT).
environments: [G1, G2, G3, G4]
reactions:
  - G1 -> G2; k12
  # The signal is f/(1 + f/6.4e-4), where f = (1 - exp(-0.00414 u)) exp(-0.426 u) and u = max(t - t0, 0).
  - >-
    G2 -> G1; max(0, k21o*(1 - k21i*9.3e9*(
    (1 - exp(-0.00414*max(t - t0, 0)))*exp(-0.426*max(t - t0, 0))
    /(1 + (1 - exp(-0.00414*max(t - t0, 0)))*exp(-0.426*max(t - t0, 0))/6.4e-4))^3.1))
  - G2 -> G3; k23
  - G3 -> G2; k32
  - G3 -> G4; k34
  - G4 -> G3; k43
  - -> A; kr1*G1 + kr2*G2 + kr3*G3 + kr4*G4
  - A -> ; dr
parameters:
  t0: 4.8416
  k12: 753.52
  k21o: 79198
  k21i: 2.8557
  k23: 0.39852
  k32: 2.8594
  k34: 0.78228
  k43: 0.37263
  kr1: 0.070724
  kr2: 0.34795
  kr3: 68.515
  kr4: 5.6187
  dr: 0.23021
