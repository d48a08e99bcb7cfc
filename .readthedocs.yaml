# This file has not been run on Read the Docs. The two notebooks that need the real data show only their code there.
version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.11"
  jobs:
    pre_install:
      # torch's CPU build. PyPI's build for Linux includes CUDA, and is several gigabytes.
      - python -m pip install torch --index-url https://download.pytorch.org/whl/cpu

python:
  install:
    - method: pip
      path: .
      extra_requirements: [docs]

sphinx:
  configuration: docs/conf.py
  fail_on_warning: true
