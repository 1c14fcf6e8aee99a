# The same requirements as pyproject.toml, with its extra `test`, under conda-forge's names.
name: switchlib
channels:
  - conda-forge
dependencies:
  - python=3.11  # Binder builds from this file too, and wants one version of Python
  - beautifulsoup4>=4.13.1
  - click>=8.2
  - docutils>=0.20
  - filelock>=4.2
  - ipykernel>=6.29
  - ipython>=8.20
  - jinja2>=3.1
  - joblib>=1.5
  - jupyter-book>=1.0.4,<2
  - jupyter_client>=8.6
  - jupyter_core>=5.7
  - llvmlite>=0.44
  - matplotlib-base>=3.9  # Matplotlib without Qt
  - nbclient>=0.10
  - nbformat>=5.10
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - papermill>=2.6
  - pillow>=10.0
  - pyyaml>=6.0
  - scipy>=1.15
  - sphinx>=7.0
  - sphinx-external-toc>=1.0
  - sympy>=1.13
  - tqdm>=4.66
  - xopen>=2.0.2
  # For the tests
  - distributed>=2024.1
  - hypothesis
  - markdown-it-py
  - packaging
  - psutil
  - pytest
  - pytest-xdist
  - python-libsbml>=5.20
  - traitlets
  - pip
  - pip:
      - sphinx-mathjax-offline>=0.0.2  # which conda-forge lacks
      - --editable .
