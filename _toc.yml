format: jb-book
root: book/index
parts:
  - caption: At a glance
    chapters:
      - file: book/introduction
      - file: book/gallery
  - caption: A first example
    chapters:
      - file: book/theory/linear_model
        sections:
          - file: book/figures/fig01_linear_model
      - file: book/theory/linear_pdmp
        sections:
          - file: book/figures/fig02_linear_flow
          - file: book/figures/fig03_linear_pdmp
      - file: book/theory/linear_noise
        sections:
          - file: book/figures/fig04_noise_band
  - caption: The general theory
    chapters:
      - file: book/theory/expansion
      - file: book/theory/pdmp
        sections:
          - file: book/figures/fig05_currents
      - file: book/theory/noise
        sections:
          - file: book/figures/fig06_conditional_variance
  - caption: Putting it to the test
    chapters:
      - file: book/theory/dimer
        sections:
          - file: book/figures/fig07_dimer
      - file: book/theory/feedback
        sections:
          - file: book/figures/fig08_feedback
      - file: book/theory/multistable
        sections:
          - file: book/figures/fig09_multistable_flow
          - file: book/figures/fig10_multistable_modes
      - file: book/theory/accuracy
        sections:
          - file: book/figures/fig11_kl_divergence
  - caption: Where it holds
    chapters:
      - file: book/theory/time_scales
      - file: book/beyond/checking_the_paper
      - file: book/beyond/escape_between_modes
  - caption: Beyond the paper
    chapters:
      - file: book/theory/mixture
        sections:
          - file: book/models/worked_examples
      - file: book/theory/conditioned
        sections:
          - file: book/beyond/feedback_error
          - file: book/beyond/feedback_models
      - file: book/beyond/noise_in_time
      - file: book/beyond/regular_and_random
      - file: book/beyond/which_strain
  - caption: On your own
    chapters:
      - file: book/beyond/from_scratch
      - file: book/beyond/your_model
      - file: book/beyond/from_sbml
      - file: book/beyond/fit_counts
  - caption: Guide
    chapters:
      - file: book/guide/rerunning
      - file: book/guide/sweeps
      - file: book/guide/models
      - file: book/guide/sbml
      - file: book/guide/guarantees
      - file: book/guide/fitting
      - file: book/guide/performance
  - caption: Reference
    chapters:
      - file: book/notation
      - file: book/guide/api
      - file: book/validation
      - file: book/guide/contributing
      - file: book/citing
      - file: book/changelog
      - file: book/bibliography
