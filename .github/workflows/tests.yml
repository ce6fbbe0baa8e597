name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
        include:
          - {system: ubuntu-24.04-arm, python: "3.13"}
          - {system: macos-15-intel, python: "3.13"}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install ".[gpu,test]"
      - name: Run the installed demo, outside the checkout
        run: oslalm demo
        working-directory: ${{ runner.temp }}
      - run: python -m pytest -n auto --dist loadfile -rfEs

  checks:
    strategy:
      fail-fast: false
      matrix:
        targets: [lint docs resolve, test-torch]
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: make ${{ matrix.targets }}
