# A promoter that must rest after each active spell before it can turn on again.
# Time is in mRNA lifetimes. With omega left at 1, amounts are numbers of molecules.
environments: [off, on, refractory]
reactions:
  - off -> on; k_on
  - on -> refractory; k_off
  - refractory -> off; k_recover
  - on -> on + M; transcription
  - -> M; leak
  - M -> ∅; decay
parameters:
  k_on: 1
  k_off: 1
  k_recover: 1
  transcription: 100
  leak: 5
  decay: 1
