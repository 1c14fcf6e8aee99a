# conda supplies Python, and pip the same pinned packages that `make` installs.
# Binder builds from this file too, and wants one version of Python.
name: switchlib
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[test]
