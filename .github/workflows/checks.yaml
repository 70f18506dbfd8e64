name: Checks

on:
  push: {branches: [main]}
  pull_request:

permissions: {contents: read}

jobs:
  all:
    runs-on: ubuntu-latest
    container: golang:1.26-bookworm
    timeout-minutes: 90
    steps:
      - run: apt-get update && apt-get install -y python3-venv
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - run: git config --global --add safe.directory "$PWD"
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/stowplan/control-plane-*
            ~/.cache/stowplan/karpenter-*
          key: control-plane-${{ hashFiles('tests/e2e/harness/go*/*', 'tests/e2e/harness/binaries.py') }}
      - run: .ci/run

  newer-python:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.13"}
      - run: make test
