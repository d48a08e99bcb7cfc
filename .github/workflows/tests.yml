# This workflow has not been run on GitHub. The targets have been run on Linux only.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # torch's CPU build. PyPI's build for Linux includes CUDA, and is several gigabytes.
  PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
  PYTHONUTF8: "1"

jobs:
  make:
    name: ${{ matrix.targets }} (${{ matrix.os }}, Python ${{ matrix.python }})
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
        targets: [test test-slow test-rates]
        include:
          - { os: ubuntu-latest, python: "3.11", targets: lint docs test-peers }
          - { os: ubuntu-latest, python: "3.11", targets: test-oldest }
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - if: runner.os == 'Windows'
        run: choco install make
      - run: make PYTHON=python ${{ matrix.targets }}
