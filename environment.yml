# conda supplies Python, and pip the same pinned packages that `make` installs.
name: switchlib
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[test]
