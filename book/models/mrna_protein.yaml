# A switching promoter makes mRNA (M), and each mRNA makes protein (P).
# With omega left at 1, amounts are numbers of molecules.
environments: [off, on]
reactions:
  - off -> on; k_on
  - on -> off; k_off
  - off -> off + M; leak
  - on -> on + M; transcription
  - M -> ∅; mrna_decay
  - M -> M + P; translation
  - P -> ∅; protein_decay
parameters:
  k_on: 0.6
  k_off: 0.9
  leak: 2
  transcription: 40
  mrna_decay: 2
  translation: 5
  protein_decay: 1/2
