# Builds a wheel for each platform and Python, and runs the test suite on it. The settings are in pyproject.toml.
name: wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, macos-15-intel, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # Homebrew's libomp would tie the wheel to the runner's version of macOS.
      - name: Fetch the libomp that the wheel will carry
        if: runner.os == 'macOS'
        run: |
          brew install micromamba
          micromamba create -y -p "$RUNNER_TEMP/libomp" -c conda-forge llvm-openmp
          echo "LIBOMP_PREFIX=$RUNNER_TEMP/libomp" >>"$GITHUB_ENV"
      - run: python -m pip install "cibuildwheel>=3.2,<4"
      - run: python -m cibuildwheel --output-dir wheelhouse
      - uses: actions/upload-artifact@v4
        with:
          name: wheels-${{ matrix.os }}
          path: wheelhouse/*.whl
