name: Build

on:
  push: {branches: [main], tags: ["v*"]}
  pull_request:

permissions: {contents: read}

jobs:
  artifacts:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    defaults:
      run: {shell: bash}  # Only when it is named does a failure inside a pipe fail the step.
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: azure/setup-helm@v4
      - run: pip wheel --no-deps --wheel-dir dist .
      - run: helm package helm/stowplan --destination dist
      - run: docker build --tag stowplan .
      - name: Plan the example in the image, read-only as the chart runs it
        run: python examples/shop_cluster.py | docker run --rm --interactive --read-only --tmpfs /tmp stowplan plan -
      - run: docker save stowplan | gzip > dist/stowplan-image.tar.gz
      - uses: actions/upload-artifact@v4
        with: {name: stowplan, path: dist}
